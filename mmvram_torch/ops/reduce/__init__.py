"""Reductions, softmax, expansion, and the conversions among descriptors."""
