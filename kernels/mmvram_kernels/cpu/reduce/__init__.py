"""Reductions and expansion, and the conversion of any descriptor to offsets."""
