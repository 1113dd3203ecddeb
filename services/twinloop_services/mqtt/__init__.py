"""MQTT clients, and the built-in broker."""
