"""Fused sparse attention: over a pattern's blocks, forward and backward, and by key ranges for a few queries.

Each pass has two launches. The *fast* one takes tile products, and shares a long list of keys among several
programs, each of which leaves a *part*. The *finishing* one adds the parts up in order. In a tile product an
excluded pair's zero weight can meet an Inf or a NaN, which always shows in the sums. So the finishing launch
also redoes by vector code the rows whose sums are not finite.

It may import any folder but `paper` and `debug`.
"""
