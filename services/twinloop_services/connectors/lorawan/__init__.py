"""What the connectors of all LoRaWAN network servers share."""
