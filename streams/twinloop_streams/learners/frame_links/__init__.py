"""LoRaWAN links, learned from the single frames that a network server passes on."""
