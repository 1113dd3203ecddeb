"""The hot path: reports become per-device state and cumulative summaries."""
