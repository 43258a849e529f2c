"""Runs and inspects kernels with no GPU. No kernel imports it."""
