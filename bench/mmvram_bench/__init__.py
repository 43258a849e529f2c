"""Workloads, peers and timing, shared by `pytest bench` and the command line."""
