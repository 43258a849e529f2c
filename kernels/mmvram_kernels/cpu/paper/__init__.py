"""The paper's unfused steps, with one launch for each.

It may import every other folder but `attention`.
"""
