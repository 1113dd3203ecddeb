"""The whole loop on an emulated fleet, and its report."""
