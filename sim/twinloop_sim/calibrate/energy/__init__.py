"""From power traces to the current in each radio state (COSIMIA, section 4.4)."""
