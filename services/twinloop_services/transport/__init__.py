"""The roles that carry messages between the connectors and the log."""
