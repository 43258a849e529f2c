"""Sums by unsorted indices."""
