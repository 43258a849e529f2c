"""Reads, writes, scans and totals one cache-sized tile."""
