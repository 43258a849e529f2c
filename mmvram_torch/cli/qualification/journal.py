"""The file in which `mmvram qualify` keeps every step's outcome, and from which it resumes."""

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from mmvram_bench.report import files
from mmvram_bench.report.results import Machine, Row, parsed

NAME, FORMAT_VERSION = "qualify.json", 1
_KIND = "mmvram qualify"
CHECK, BENCH, CELL, FIGURE = "check", "bench", "survey", "figure"
"""Each step's name begins with its kind."""

Status = Literal["passed", "failed", "left out"]


@dataclass
class Entry:
    step: str
    stage: str
    status: Status
    seconds: float
    why: str | None = None
    data: Any = None
    """A row of `mmvram bench` for a case or a survey's cell, or a case's rows of `mmvram paper`."""


@dataclass
class Journal:
    machine: Machine
    settings: dict[str, str]
    runs: tuple[str, ...] = ()
    """The date on which each began."""
    warnings: tuple[str, ...] = ()
    planned: dict[str, str] = field(default_factory=dict)
    """The stage of every step that any run has asked for."""
    rows: tuple[Entry, ...] = ()

    def note(self, entry: Entry) -> None:
        """It takes the place of an earlier outcome of the same step."""
        self.rows = (*(row for row in self.rows if row.step != entry.step), entry)

    def differences(self, other: "Journal") -> list[str]:
        """What forbids putting the results of both in one report. A card may move to another host."""

        def facts(journal: Journal) -> dict[str, object]:
            machine = journal.machine
            return {"device": str(machine), **machine.packages, **journal.settings}

        old, new = facts(self), facts(other)
        return [
            f"{key} {old.get(key)}, not {new.get(key)}" for key in old | new if old.get(key) != new.get(key)
        ]


def save(journal: Journal, folder: Path) -> None:
    header = {"kind": _KIND, "format": FORMAT_VERSION, **vars(journal)}
    header["machine"] = dataclasses.asdict(journal.machine)
    del header["rows"]
    files.write_json(folder / NAME, header, [vars(row) for row in journal.rows])


def load(folder: Path) -> Journal:
    try:
        content = json.loads((folder / NAME).read_bytes())
        if not isinstance(content, dict) or content.get("kind") != _KIND:
            raise ValueError("mmvram qualify did not write it")
        if content["format"] != FORMAT_VERSION:
            raise ValueError(f"its format is {content['format']!r}, and this release reads {FORMAT_VERSION}")
        journal = parsed(Journal, content, "journal")
        for entry in journal.rows:  # now, rather than in the reports, when the time is spent
            kind: Any = (
                Row if entry.step.startswith((f"{BENCH} ", f"{CELL} ")) else tuple[dict[str, Any], ...]
            )
            parsed(kind | None, entry.data, repr(entry.step))
        return journal
    except (ValueError, KeyError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        advice = "Choose another --out, or give --overwrite"
        raise ValueError(f"cannot resume from {str(folder / NAME)!r}: {cause}. {advice}") from None
