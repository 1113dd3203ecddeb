"""Building and running the programs that drive ns-3."""
