"""Online learners. Each keeps its whole state in a plain record that can be stored."""
