"""Scans, recurrences and DIFF."""
