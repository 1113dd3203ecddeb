"""The scenario: a fleet, its surroundings, its configuration and its goals."""
