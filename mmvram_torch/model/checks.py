"""Checks of operands. They stop a run or do nothing, so they take no step."""

import numbers
from typing import Any

import numpy as np

from mmvram_torch.model.vector import Vector


def check_integer(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r:.60}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_vectors(user: str, *operands: Any) -> None:
    for operand in operands:
        if not isinstance(operand, Vector):
            raise TypeError(f"{user} takes vectors from the machine, got {operand!r:.60}")


def check_same_length(user: str, x: Vector, y: Vector) -> None:
    check_vectors(user, x, y)
    if len(x) != len(y):
        raise ValueError(f"{user} needs equal lengths, got {len(x)} in {x.name} and {len(y)} in {y.name}")


def check_range(user: str, x: Vector, low: int, high: int, error: type[Exception] = ValueError) -> None:
    check_vectors(user, x)
    if len(x) and not low <= x._extent[0] <= x._extent[1] <= high:
        i = next(i for i, word in enumerate(x._words.tolist()) if not low <= word <= high)
        raise error(f"{user} needs {x.name} in [{low}, {high}], got {x._words[i]} at index {i}")


def check_flags(user: str, x: Vector, flags: Vector) -> None:
    check_same_length(user, x, flags)
    check_range(user, flags, 0, 1)


def check_segment_counts(f_hat: Vector, w: Vector) -> None:
    check_vectors("revert", w)
    first = int(f_hat._words[0])
    check_range(f"revert, with {len(w)} words in {w.name},", f_hat, first, first + len(w), IndexError)


def check_longest_segment(flags: Vector, longest: int) -> None:
    found = np.diff(np.flatnonzero(flags._words), prepend=0, append=len(flags)).max()
    if found > check_integer("longest", longest, 1):
        raise ValueError(f"longest is {longest}, but {flags.name} has a segment of {found}")


def check_row_pointers(row: Vector, stored: int) -> None:
    pointers = row._words
    if (
        not len(row)
        or pointers[0] != 0
        or int(pointers[-1]) != stored
        or (pointers[1:] < pointers[:-1]).any()
    ):
        raise ValueError(
            f"{row.name} must rise from 0 to the {stored} stored values, got {pointers.tolist()!s:.60}"
        )
