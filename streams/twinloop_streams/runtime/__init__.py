"""Running the stages on a log."""
