"""Deciding what to change, and changing it safely."""
