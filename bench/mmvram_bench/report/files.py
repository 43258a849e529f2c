"""Writes results so that none is lost."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any


def output_folder(
    given: Path | None, stem: str, protected: Iterable[str], suffixes: Iterable[str] = (".json", ".png")
) -> Path:
    """Creates the folder given, or else the first of stem, stem-2, stem-3, … that does not exist.

    It must hold no file by one of the `protected` names with one of the `suffixes`.
    """
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    folder = given or next(Path(name) for name in names if not os.path.lexists(name))
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"--out must be a folder, got the file {str(folder)!r}")
    for name, suffix in itertools.product(protected, suffixes):
        if os.path.lexists(path := folder / f"{name}{suffix}"):
            raise FileExistsError(f"{str(path)!r} exists: choose another --out, or give --overwrite")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"--out must be writable, got {str(folder)!r}")
    return folder


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only when it is whole."""
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, header: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    """The header's fields and `rows`, with a line for each field and for each row."""
    fields = "".join(f" {json.dumps(name)}: {json.dumps(value)},\n" for name, value in header.items())
    lines = ",\n".join(f"  {json.dumps(row, allow_nan=False)}" for row in rows)
    with replacing(path) as draft:
        draft.write_text(f'{{\n{fields} "rows": [\n{lines}\n ]\n}}\n')
