"""From a scenario to an estimate: replications, parts, levels of detail and rules."""
