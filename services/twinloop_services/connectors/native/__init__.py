"""Devices that publish Twinloop's own JSON messages to its own broker."""
