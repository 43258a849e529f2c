"""Scans, recurrences, the causal convolution and `diff`.

Of the other folders of `ops`, it may import `common`.
"""
