"""A stand-in fleet, with secrets that the twin must find out through MQTT alone."""
