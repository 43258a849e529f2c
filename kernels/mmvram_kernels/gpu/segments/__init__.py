"""Finds where segments start and end, however they are described."""
