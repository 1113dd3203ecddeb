"""Rival explanations of a fleet's losses, each a site that the simulator can run."""
