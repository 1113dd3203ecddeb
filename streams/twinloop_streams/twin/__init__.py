"""The calibrated simulator: a scenario, with all that has been learned about its fleet."""
