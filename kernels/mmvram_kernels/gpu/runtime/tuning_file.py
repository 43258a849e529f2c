"""The files of `mmvram tune`, which unit="auto" reads: one for each GPU model, so saves never clash."""

import contextlib
import functools
import itertools
import json
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import torch
import triton

from mmvram_kernels.interface import TILE_SIZES

FORMAT_VERSION = 1
LINE_TILES = (1024, 2048, 4096)
SCANS = ("scan", "segments")
"""The families whose lines can be scanned in a single pass."""

_KIND = "mmvram tuning"
_KEY = re.compile(r"(scan|segments|sums|spmv|compress|diff) (line|columns) \w+")
_MOST_BYTES = 1 << 20


class Setting(NamedTuple):
    """What a tuning chooses for one family, shape of tile and dtype."""

    unit: str
    s: int | None = None
    tile: int | None = None
    """Elements in a line's tile, before 8-byte types halve it."""
    single_pass: bool = False


DEFAULTS = Setting("auto")
"""It changes nothing, so it leaves the single pass on where that is the default."""
WITHOUT_SINGLE_PASS = Setting("auto", tile=LINE_TILES[1])


class Tuning(NamedTuple):
    passed_stress_test: bool
    settings: Mapping[str, Setting]
    """The settings, under the names that `key` gives."""


_trial: ContextVar[Setting | None] = ContextVar("mmvram_trial", default=None)


def key(family: str, is_line: bool, dtype: torch.dtype) -> str:
    return f"{family} {'line' if is_line else 'columns'} {str(dtype).removeprefix('torch.')}"


def model_of(device: torch.device) -> str:
    return "interpreter" if device.type == "cpu" else torch.cuda.get_device_name(device)


def path_of(model: str) -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("MMVRAM_TUNING_DIR") or os.path.join(cache, "mmvram", "tuning")
    return Path(folder, re.sub(r"\W+", "-", model) + ".json")


@contextlib.contextmanager
def trying(setting: Setting) -> Iterator[None]:
    """Gives this setting to every call with unit="auto", whatever the file says."""
    token = _trial.set(setting)
    try:
        yield
    finally:
        _trial.reset(token)


def setting_for(device: torch.device, name: str, reads_file: bool) -> Setting | None:
    if (trial := _trial.get()) or not reads_file:
        return trial
    passed, settings = _tuning_of(device)
    return settings.get(name, None if passed else WITHOUT_SINGLE_PASS)


def settings_of(device: torch.device) -> Mapping[str, Setting]:
    return _tuning_of(device).settings


def forget() -> None:
    """Has the files read again. A process otherwise reads each one once."""
    _tuning_of.cache_clear()


@functools.cache
def _tuning_of(device: torch.device) -> Tuning:
    model = model_of(device)
    try:
        tuning = read(path_of(model), model)
    except FileNotFoundError:
        return Tuning(True, {})
    except (OSError, ValueError) as fault:
        warnings.warn(f"ignoring {str(path_of(model))!r}: {fault}. Run `mmvram tune` again", stacklevel=2)
        return Tuning(True, {})
    settings = {
        name: setting._replace(single_pass=setting.single_pass and tuning.passed_stress_test)
        for name, setting in tuning.settings.items()
    }
    return tuning._replace(settings=settings)


def _header(model: str) -> dict[str, Any]:
    """What a file must match. Another Triton release compiles other code, which has not been tested."""
    return {"kind": _KIND, "format": FORMAT_VERSION, "gpu": model, "triton": triton.__version__}


def _field(record: Any, name: str, *allowed: Any) -> Any:
    value = record.get(name) if isinstance(record, dict) else None
    if not any(type(value) is type(option) and value == option for option in allowed):
        raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, got {value!r:.60}")
    return value


def read(path: Path, model: str) -> Tuning:
    with path.open("rb") as file:
        text = file.read(_MOST_BYTES)
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as fault:
        raise ValueError(f"it is not JSON ({fault})") from None
    for name, value in _header(model).items():
        _field(record, name, value)
    if not isinstance(entries := record.get("settings"), dict):
        raise ValueError(f"settings must be an object, got {entries!r:.60}")
    settings = {name: _setting(name, entry) for name, entry in entries.items()}
    return Tuning(_field(record, "passed_stress_test", True, False), settings)


def _setting(name: str, entry: Any) -> Setting:
    if not _KEY.fullmatch(name):
        raise ValueError(f"a setting must be named by a family, a shape and a type, got {name!r:.60}")
    return Setting(
        _field(entry, "unit", "mmu", "vector"),
        _field(entry, "s", None, *TILE_SIZES),
        _field(entry, "tile", None, *LINE_TILES),
        _field(entry, "single_pass", True, False),
    )


def save(model: str, tuning: Tuning) -> Path | None:
    """Replaces the model's file in one step. One that we cannot read is kept, under the name returned."""
    path, kept = path_of(model), None
    settings = {name: setting._asdict() for name, setting in tuning.settings.items()}
    record = _header(model) | {"passed_stress_test": tuning.passed_stress_test, "settings": settings}
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as drafts:
        with (draft := Path(drafts, path.name)).open("w") as file:
            file.write(json.dumps(record, indent=1) + "\n")
            file.flush()
            os.fsync(file.fileno())
        try:
            read(path, model)
        except FileNotFoundError:
            pass
        except (OSError, ValueError):
            names = (path.with_suffix(f".old{number}") for number in itertools.count(1))
            kept = path.rename(next(name for name in names if not os.path.lexists(name)))
        draft.replace(path)
    forget()
    return kept
