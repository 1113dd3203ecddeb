"""The delay from gateway to application: GeNSim topologies and traffic, and delay models."""
