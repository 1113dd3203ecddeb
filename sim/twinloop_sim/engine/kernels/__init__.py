"""The compiled event loops. Times are whole microseconds, and powers are milliwatts."""
