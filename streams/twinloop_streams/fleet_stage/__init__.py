"""The low-rate stage: summaries become scored windows and versioned calibrations."""
