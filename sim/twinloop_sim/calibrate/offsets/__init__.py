"""Turning simulated distributions into real ones (Learn-to-Bridge)."""
