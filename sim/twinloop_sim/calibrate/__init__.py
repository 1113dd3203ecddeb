"""Fitting the simulator to measurements, in batch."""
