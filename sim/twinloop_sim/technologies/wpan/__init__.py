"""IEEE 802.15.4 with unslotted CSMA/CA."""
