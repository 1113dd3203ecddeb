"""What travels over MQTT, and how it is decoded."""
