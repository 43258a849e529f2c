"""Two results side by side."""

import statistics
from collections.abc import Iterator
from typing import NamedTuple

from mmvram_bench.report import tables
from mmvram_bench.report.results import Result, Row


class Comparison(NamedTuple):
    table: tables.Table
    notes: list[str]


def _differences(old: Result, new: Result) -> Iterator[str]:
    before = tables.circumstances(old)
    after = tables.circumstances(new)
    for name in before:
        if name in after and before[name] != after[name]:
            yield f"The runs differ in {name}: {before[name]}, then {after[name]}."
    for label, result in (("Old", old), ("New", new)):
        yield from (f"{label}: {caution}" for caution in tables.cautions(result))


def _timed(result: Result) -> dict[str, Row]:
    return {row.case: row for row in result.rows if row.timings}


def _change(old: Row, new: Row, name: str | None) -> float | None:
    if name is None or name not in old.timings or name not in new.timings:
        return None
    return old.timings[name].median_ms / new.timings[name].median_ms


def _size(row: Row) -> int:
    return min(timing.bytes for timing in row.timings.values())


def compare(old: Result, new: Result) -> Comparison:
    """A speed-up is the old time over the new. Those of a peer and the limit show the machine's own drift."""
    before, after = _timed(old), _timed(new)
    lines: list[tuple[str, ...]] = []
    gains, resized = [], []
    for case in (case for case in after if case in before):
        was, now = before[case], after[case]
        if _size(was) != _size(now):
            resized.append(case)
            continue
        for name in now.named("ours"):
            if gain := _change(was, now, name):
                gains.append(gain)
                drifts = (_change(was, now, was.best(role)) for role in ("peer", "limit"))
                times = (tables.milliseconds(row.timings[name].median_ms) for row in (was, now))
                ratios = ("" if ratio is None else f"{ratio:.2f}x" for ratio in (gain, *drifts))
                lines.append((case + " (busy)" * (was.busy or now.busy), name, *times, *ratios))
    if not gains:
        raise ValueError("the two results have no case in common, at the same size")
    notes = [f"Geometric mean of {len(gains)} speed-ups: {statistics.geometric_mean(gains):.2f}x."]
    apart = {
        "Only in the old": [case for case in before if case not in after],
        "Only in the new": [case for case in after if case not in before],
        "Of different sizes, so not compared": resized,
    }
    for label, names in apart.items():
        if names:
            notes.append(f"{label} ({len(names)}): {', '.join(names[:5])}{', ...' * (len(names) > 5)}")
    columns = ("case", "ours", "old ms", "new ms", "speed-up", "best peer's", "limit's")
    return Comparison(tables.Table(columns, lines, 2), [*notes, *_differences(old, new)])
