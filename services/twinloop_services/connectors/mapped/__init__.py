"""Devices with their own topics and their own JSON."""
