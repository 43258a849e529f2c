"""Scans, recurrences and `diff`."""
