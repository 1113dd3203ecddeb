"""Devices behind The Things Stack."""
