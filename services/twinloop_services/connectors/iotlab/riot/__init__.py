"""Nodes with RIOT's unmodified ``gnrc_networking`` example, driven through its shell."""
