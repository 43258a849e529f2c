"""What we are raced against: compiled loops, other libraries and the memory limit."""
