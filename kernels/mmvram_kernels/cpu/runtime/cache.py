"""Object code on disk, one file for each kernel. A file starts with a checksum of its name and its code.

Whoever can write such a file can forge a checksum and run code in this process. So the folder is private.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import stat
import sys
import time
import uuid
import warnings
from pathlib import Path

import llvmlite
import numba

import mmvram_kernels
from mmvram_kernels.cpu.simd.front_end import CACHE_FOLDER, TARGET

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_FINGERPRINT_DIGITS = 16
_UNUSED_SECONDS = 30 * 24 * 3600
"""After this long, the folder of another version or CPU is removed."""


@functools.cache
def folder() -> Path:
    """The cache's folder. Its name hashes all that the code depends on but no path, so installs share it."""
    sources = (path.read_bytes() for path in sorted(Path(mmvram_kernels.__file__).parent.rglob("*.py")))
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, TARGET
    fingerprint = hashlib.sha256(b"".join(sources) + repr(versions).encode()).hexdigest()[
        :_FINGERPRINT_DIGITS
    ]
    root = CACHE_FOLDER or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "mmvram", "kernels", fingerprint)


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(f"{folder().name}/{name}".encode() + code).digest()


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user and root can write it. Windows has no such modes."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def open_folder() -> None:
    """Makes the folder if need be, and notes that it is in use. It raises OSError unless it is private."""
    with contextlib.suppress(FileExistsError):
        folder().mkdir(stat.S_IRWXU, parents=True)
        _remove_unused()
    if not _is_private(folder().stat()):
        raise PermissionError(f"other users can write to {str(folder())!r}")
    with contextlib.suppress(OSError):  # an image's folder may be read-only
        os.utime(folder())


def _remove_unused() -> None:
    for other in folder().parent.glob("[0-9a-f]" * _FINGERPRINT_DIGITS):
        with contextlib.suppress(OSError):
            if other.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                shutil.rmtree(other)


@functools.cache
def _is_usable() -> bool:
    try:
        open_folder()
    except OSError as error:
        if os.path.isdir(folder()):
            warnings.warn(
                f"mmvram keeps no kernels, since {error}. Delete it, or set NUMBA_CACHE_DIR", stacklevel=1
            )
        return False
    return True


def read(name: str) -> bytes | None:
    """Returns a kernel's object code, or None if its file is missing, damaged or not private."""
    if not _is_usable():
        return None
    try:
        with (folder() / name).open("rb") as file:
            stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    code = stored[_CHECKSUM_BYTES:]
    return code if stored[:_CHECKSUM_BYTES] == _checksum(name, code) else None


def write(name: str, code: bytes) -> None:
    """Replaces the file in one step. Where that fails, the next process compiles the kernel again."""
    draft = folder() / f"{uuid.uuid4().hex}.draft"
    try:
        open_folder()  # it may have been deleted meanwhile
        draft.touch(0o644)
        draft.write_bytes(_checksum(name, code) + code)
        draft.replace(folder() / name)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
