"""Recorded telemetry, through the same decoders, stages and controller as live traffic."""
