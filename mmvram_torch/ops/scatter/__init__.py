"""Private ops that move elements by index."""
