"""Delay models, fitted to a measured trace or to the detailed model."""
