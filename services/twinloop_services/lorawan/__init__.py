"""LoRaWAN network servers in the loop."""
