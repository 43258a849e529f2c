"""What `mmvram bench` measures, and its result file."""

import dataclasses
import json
import math
import statistics
import types
import typing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from mmvram_bench.peers.limits import COPY, READ
from mmvram_bench.report import files

FORMAT_VERSION = 1
_KIND = "mmvram bench"
PYTEST_FORMAT = 2
"""Format 1 has an entry for each case, and format 2 one for each contender."""
_SHORTEST_MS, _LARGEST_NUMBER = 1e-9, 1e18

Role = Literal["ours", "peer", "limit"]
UNIFORM, POWER_LAW, GIANT = "uniform", "power-law", "giant"
DESCRIPTIONS = {UNIFORM: "uniform", POWER_LAW: "power-law", GIANT: "mostly empty, one giant"}
"""The distributions of segment lengths."""


@dataclass(frozen=True)
class Target:
    title: str
    kind: Literal["lead", "share", "growth", "seconds"]
    """A lead over peers and a share of the limit must reach `bound`. The others must stay within it."""
    bound: float
    against: tuple[str, ...] = ()
    """The peers or limits whose best counts, by the start of their names. Default: all."""
    device: Literal["cpu", "cuda"] = "cpu"
    ours: str = ""
    """The calls of ours that it is for, by the end of their names."""

    @property
    def is_floor(self) -> bool:
        return self.kind in ("lead", "share")


@dataclass
class Verdict:
    target: str
    """Its title."""
    contender: str
    figure: float | None
    met: bool | None
    note: str = ""
    """What the figure was measured against, or why there is none."""


@dataclass
class Timing:
    role: Role
    bytes: int
    median_ms: float
    ms: tuple[float, ...] = ()
    kernel_ms: tuple[float, ...] = ()
    """On a GPU, each turn's time for the kernels alone. The other times are of the whole call."""
    not_replayed: str | None = None
    """Why a contender on a GPU has no `kernel_ms`."""

    def __post_init__(self) -> None:
        if (shortest := min([self.median_ms, *self.kernel_ms])) < _SHORTEST_MS:
            raise ValueError(f"a time must be positive, got {shortest}")

    @property
    def gb_per_second(self) -> float:
        return self.bytes / self.median_ms / 1e6


@dataclass
class Row:
    case: str
    elements: int | None = None
    distribution: str | None = None
    mean_length: float | None = None
    """With `distribution`, it places a case in the flat-line plot."""
    timings: dict[str, Timing] = field(default_factory=dict)
    verdicts: tuple[Verdict, ...] = ()
    skipped: dict[str, str] = field(default_factory=dict)
    """The reason for each absent peer."""
    other_cores: float | None = None
    busy: bool = False
    seconds: float = 0
    """Spent on the case, with its inputs, compiling and verification."""
    left_out: str | None = None
    failure: str | None = None

    @property
    def op(self) -> str:
        return self.case.partition("@")[0].partition("-")[0]

    def named(self, role: Role) -> dict[str, Timing]:
        return {name: timing for name, timing in self.timings.items() if timing.role == role}

    def of_kernels(self) -> "Row":
        """The contenders that were replayed from a graph, with those times in place of the whole calls'."""
        timings = {
            name: Timing(timing.role, timing.bytes, statistics.median(timing.kernel_ms), timing.kernel_ms)
            for name, timing in self.timings.items()
            if timing.kernel_ms
        }
        return dataclasses.replace(self, timings=timings, verdicts=())

    def best(self, role: Role, among: tuple[str, ...] = (), size: int | None = None) -> str | None:
        """The fastest whose name starts with one of `among`, and that moves `size` bytes."""
        times = {
            name: timing.median_ms
            for name, timing in self.named(role).items()
            if name.startswith(among or "") and size in (None, timing.bytes)
        }
        return min(times, key=times.__getitem__, default=None)

    def limit_of(self, name: str, among: tuple[str, ...] = ()) -> str | None:
        return self.best("limit", among, self.timings[name].bytes)

    def speed(self, name: str, rival: str | None) -> float | None:
        """Over that of `rival`."""
        return None if rival is None else self.timings[rival].median_ms / self.timings[name].median_ms


@dataclass
class Machine:
    cpu: str
    threads: int
    gpu: str | None
    packages: dict[str, str | None]
    cores: int | None = None
    memory_gb: float | None = None
    system: str | None = None

    def __str__(self) -> str:
        return self.gpu or f"{self.cpu}, {self.threads} thread{'s' * (self.threads != 1)}"


@dataclass
class Result:
    machine: Machine
    date: str
    settings: dict[str, str] = field(default_factory=dict)
    targets: tuple[Target, ...] = ()
    warnings: tuple[str, ...] = ()
    planned: int = 0
    """The number of cases. An interrupted run has fewer rows."""
    rows: tuple[Row, ...] = ()


def save(result: Result, path: Path) -> None:
    header = {"kind": _KIND, "format": FORMAT_VERSION, **dataclasses.asdict(result)}
    files.write_json(path, header, header.pop("rows"))


def load(path: Path) -> Result:
    """Opens a file of `mmvram bench`, or of `pytest bench --benchmark-json`."""
    try:
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and "mmvram" in content.get("machine_info", ()):
            _check_format(content["machine_info"]["mmvram"]["format"], PYTEST_FORMAT)
            content = _from_pytest(content)
        elif isinstance(content, dict) and content.get("kind") == _KIND:
            _check_format(content["format"], FORMAT_VERSION)
        else:
            raise ValueError("neither mmvram bench nor pytest bench wrote it")
        return parsed(Result, content, "result")
    except json.JSONDecodeError as error:
        cause = f"it is not whole JSON ({error})"
    except KeyError as error:
        cause = f"it lacks {error}"
    except (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = str(error)
    raise ValueError(f"cannot read {str(path)!r}: {cause}")


def _check_format(found: Any, known: int) -> None:
    if found not in range(1, known + 1):
        advice = ": upgrade mmvram-torch" if isinstance(found, int) and found > known else ""
        raise ValueError(f"its format is {found!r}, and this release reads {known}{advice}")


def parsed(kind: Any, value: Any, where: str) -> Any:
    """A value from JSON as the annotated type. Fields that this release does not know are ignored."""
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if kind is Any:
        return value
    if origin is types.UnionType:
        return None if value is None else parsed(arguments[0], value, where)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        for part in dataclasses.fields(kind):
            if part.name not in value and part.default is part.default_factory:  # it has neither
                raise KeyError(f"{where}.{part.name}")
        given = (part for part in dataclasses.fields(kind) if part.name in value)
        return kind(
            **{part.name: parsed(part.type, value[part.name], f"{where}.{part.name}") for part in given}
        )
    if origin is tuple and isinstance(value, list | tuple):
        return tuple(parsed(arguments[0], item, f"{where}[{i}]") for i, item in enumerate(value))
    if origin is dict and isinstance(value, dict):
        return {key: parsed(arguments[1], item, f"{where}[{key!r}]") for key, item in value.items()}
    if kind in (int, float):
        if type(value) in (int, kind) and 0 <= value < _LARGEST_NUMBER and math.isfinite(value):
            return value
    elif type(value) is kind or (origin is Literal and value in arguments):
        return value
    raise ValueError(f"{where} cannot be {value!r:.60}")


def _from_pytest(content: dict[str, Any]) -> dict[str, Any]:
    about = content["machine_info"]["mmvram"]
    others = ("test_launch", "test_weak_scaling")  # they race no contenders
    entries = [entry for entry in content["benchmarks"] if not entry["name"].startswith(others)]
    if about["format"] > 1:  # one entry of each case holds all its times
        entries = [entry for entry in entries if "row" in entry["extra_info"]]
    rows = [_pytest_row(entry) for entry in entries]
    machine = {
        "cpu": content["machine_info"].get("cpu", {}).get("brand_raw", "an unknown CPU"),
        "threads": about["threads"],
        "gpu": about["gpu"],
        "packages": {"mmvram-torch": about["version"], **about["packages"]},
    }
    settings = {"timed by": "pytest bench", "fresh pages": "yes" if about["fresh_pages"] else "no"}
    return {
        "machine": machine,
        "date": content["datetime"],
        "settings": settings | {"rounds": str(about["rounds"])},
        "targets": about.get("targets", []),
        "planned": len(rows),
        "rows": rows,
    }


def _pytest_row(entry: dict[str, Any]) -> dict[str, Any]:
    info = entry["extra_info"]
    if "row" in info:
        return info["row"]
    if "median_us" in info:  # only older files have it
        case = "small-calls"
        times = {name: time / 1e3 for name, time in info["median_us"].items()}
        ours = info["first_us"]
    else:
        case = "spmv-" * entry["name"].startswith("test_real_matrix") + entry["param"]
        times = info["median_ms"]
        ours = [name for name in times if name.startswith("mmvram")]
    roles = dict.fromkeys((COPY, READ), "limit") | dict.fromkeys(ours, "ours")
    timings = {
        name: {"role": roles.get(name, "peer"), "bytes": info.get("bytes_moved", 0), "median_ms": time}
        for name, time in times.items()
    }
    return {"case": case, "timings": timings}
