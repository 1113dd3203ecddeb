"""Metrics and history."""
