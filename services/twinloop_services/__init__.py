"""The services around the twin, and the command line."""
