"""Configuring the roles, and keeping them running."""
