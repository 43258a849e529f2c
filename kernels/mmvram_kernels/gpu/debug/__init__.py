"""Runs and inspects kernels with no GPU: an interpreter, a stub driver, and a reader of machine code.

It may import any folder but `attention` and `paper`, and none imports it.
"""
