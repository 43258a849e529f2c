"""Lets an uninstalled checkout find its sibling packages, which a wheel installs at top level."""

import sys
from pathlib import Path

_ROOT = Path(__file__).resolve().parent.parent

for _folder, _package in (("kernels", "mmvram_kernels"), ("bench", "mmvram_bench")):
    if (_ROOT / _folder / _package).is_dir() and str(_ROOT / _folder) not in sys.path:
        sys.path.insert(0, str(_ROOT / _folder))
