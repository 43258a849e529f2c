"""What the back ends share while they compile: a lock, and a notice for whoever is waiting."""

import os
import sys
import threading

lock = threading.RLock()
"""Held while a back end is imported or compiles. A fork waits for it, so no child inherits a held lock."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)

_announced = False


def announce(kernels: str) -> None:
    """Says why a call is slow, once in a process."""
    global _announced
    if not _announced and os.environ.get("MMVRAM_QUIET", "") in ("", "0") and sys.stderr is not None:
        _announced = True
        print(
            f"mmvram: compiling {kernels} at their first use; later runs load them from a cache. "
            "`mmvram warm` does this ahead of time, and MMVRAM_QUIET=1 hides this line.",
            file=sys.stderr,
        )
