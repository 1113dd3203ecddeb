"""FIT IoT-LAB nodes in the loop."""
