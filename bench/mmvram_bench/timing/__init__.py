"""The clocks, the loop in which contenders take turns, the workers, and the watch for other work.

It imports no other folder of the benchmarks.
"""
