"""Fused attention over block patterns."""
