"""The paper's steps, unfused, with one launch each.

Names follow the paper: `x_hat` is the scan of x, and `x_bar` is its scan within each block of s elements.
It may import any folder but `attention` and `debug`.
"""
