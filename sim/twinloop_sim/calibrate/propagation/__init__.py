"""Path loss and fading from measured links (P-MLPL)."""
