"""Workloads, peers and timing, shared by `pytest bench` and the command line.

It may import all of `mmvram_torch` but the command line.
"""
