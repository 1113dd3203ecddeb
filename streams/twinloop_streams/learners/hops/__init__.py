"""Each link of a routing tree, from end-to-end counts and whatever hop counters there are."""
