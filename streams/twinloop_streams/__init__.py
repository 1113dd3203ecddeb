"""From telemetry to a calibrated twin: messages, the log, the learners and the two stages."""
