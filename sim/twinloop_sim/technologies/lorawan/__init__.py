"""LoRaWAN class A."""
