"""Devices behind a ChirpStack network server."""
