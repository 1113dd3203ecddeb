"""Very large fleets: independent parts, and analytic models for whole groups of devices."""
