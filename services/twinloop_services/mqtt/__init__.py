"""Between the broker and the log: the bridge, the dispatcher and the built-in broker."""
