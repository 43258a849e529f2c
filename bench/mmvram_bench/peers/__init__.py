"""What we are raced against: compiled loops, other libraries and the memory limit.

It imports no other folder of the benchmarks.
"""
