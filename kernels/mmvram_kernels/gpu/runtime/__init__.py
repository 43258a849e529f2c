"""Chooses a launch's config, and hands the launch to Triton's driver."""
