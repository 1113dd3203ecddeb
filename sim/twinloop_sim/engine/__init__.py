"""Packet-level simulation of a network, and its KPIs."""
