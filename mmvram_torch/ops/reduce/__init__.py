"""Sums and other reductions, softmax, expansion, the dot, and the conversions among descriptors.

Of the other folders of `ops`, it may import `scan` and `common`.
"""
