"""The report of a replay: one page that an operator can pass on."""
