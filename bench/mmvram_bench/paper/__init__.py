"""The paper's evaluation, for `mmvram paper` and `mmvram steps`: its cases, result files and plots.

It may import every other folder of the benchmarks.
"""
