"""All that differs between radios. Other code reaches it through ``scenario.radio``."""
