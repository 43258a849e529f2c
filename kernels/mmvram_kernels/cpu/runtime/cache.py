"""Object code on disk, one file for each kernel. A file starts with a checksum of its name and its code."""

import contextlib
import functools
import hashlib
import os
import sys
import uuid
from pathlib import Path

import llvmlite
import numba

import mmvram_kernels
from mmvram_kernels.cpu.simd.front_end import CACHE_FOLDER, TARGET

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def folder() -> Path:
    """The cache's folder. Its name hashes all that the code depends on but no path, so installs share it."""
    sources = (path.read_bytes() for path in sorted(Path(mmvram_kernels.__file__).parent.rglob("*.py")))
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, TARGET
    fingerprint = hashlib.sha256(b"".join(sources) + repr(versions).encode()).hexdigest()[:16]
    root = CACHE_FOLDER or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "mmvram", "kernels", fingerprint)


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def read(name: str) -> bytes | None:
    """Returns a kernel's object code, or None if its file is missing or damaged."""
    try:
        stored = (folder() / name).read_bytes()
    except OSError:
        return None
    code = stored[_CHECKSUM_BYTES:]
    return code if stored[:_CHECKSUM_BYTES] == _checksum(name, code) else None


def write(name: str, code: bytes) -> None:
    """Replaces the file in one step. Where that fails, the next process compiles the kernel again."""
    draft = folder() / f"{uuid.uuid4().hex}.draft"
    try:
        folder().mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(name, code) + code)
        draft.replace(folder() / name)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
