"""Steering unmodified LoRaWAN devices through their network server's ADR."""
