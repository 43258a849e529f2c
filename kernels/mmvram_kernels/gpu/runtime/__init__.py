"""The host's side of a launch: its config and tuning, its workspace, and the call into Triton's driver.

It holds no kernel, and imports no other folder.
"""
