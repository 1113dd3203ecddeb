"""The same networks in ns-3, which is GPL and so runs as a separate process."""
