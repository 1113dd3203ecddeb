"""The log, which is all that services share."""
