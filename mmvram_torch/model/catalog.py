"""The programs by name, each with a small example and with random inputs of any size."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmvram_torch import model
from mmvram_torch.model.running import Program

_LARGEST_VALUE = 100
_MEAN_SEGMENT = 10

# It begins with the paper's own example of eight.
_X = [2, 2, 3, 3, 1, 3, 1, 2, 4, 1, 2, 2, 3, 1, 1, 2]
_FLAGS = [1, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0]
_CSR = ([0, 0, 2, 2, 5], [0, 2, 0, 1, 2], [3, -1, 2, 1, 2], [1, 2, -3])


class Algorithm(NamedTuple):
    program: Program
    example: tuple[Any, ...]
    sample: Callable[[np.random.Generator, int], tuple[Any, ...]]
    steps: str
    """The paper's bound."""
    rival: str | None = None
    """The vector-only algorithm for the same inputs."""
    size: str = "elements"
    """What n counts."""
    default_largest: int = 1 << 20
    largest: int = 1 << 24
    """A run of this n takes a few gigabytes."""


def _values(generator: np.random.Generator, shape: Any) -> np.ndarray:
    return generator.integers(-_LARGEST_VALUE, _LARGEST_VALUE, shape, endpoint=True)


def _line(generator: np.random.Generator, n: int) -> tuple[Any, ...]:
    return (_values(generator, n),)


def _segments(generator: np.random.Generator, n: int) -> tuple[Any, ...]:
    return _values(generator, n), generator.random(n) < 1 / _MEAN_SEGMENT


def _scanned(x: Any, flags: Any) -> tuple[Any, ...]:
    x_hat = np.cumsum(x)
    return x_hat, np.cumsum(flags), x_hat[np.flatnonzero(np.append(flags[1:], 1))]


def _factors(generator: np.random.Generator, bits: int) -> tuple[Any, ...]:
    digits = generator.integers(2, size=(2, bits - 1))
    return tuple(int("1" + "".join(map(str, row)), 2) for row in digits)


def _pair(generator: np.random.Generator, shape: Any) -> tuple[Any, ...]:
    a = _values(generator, shape)
    b = _values(generator, shape)
    b.flat[0] = _LARGEST_VALUE  # so that every size has the same M
    return a, b


def _sparse(generator: np.random.Generator, stored: int) -> tuple[Any, ...]:
    rows = stored // _MEAN_SEGMENT + 1
    row = np.concatenate([[0], np.sort(generator.integers(stored, size=rows - 1)), [stored]])
    return row, generator.integers(rows, size=stored), _pair(generator, stored)[1], _values(generator, rows)


def _segmented(program: Program, steps: str = "O(log_s n)") -> Algorithm:
    return Algorithm(program, (_X, _FLAGS), _segments, steps, "vector-segscan")


def _with_revert(variant: str) -> Algorithm:
    slower = _segmented(partial(model.seg_scan, variant=variant), "O(log s · log_s n)")
    return slower._replace(default_largest=1 << 18, largest=1 << 20)


def _sparse_product(program: Program) -> Algorithm:
    return Algorithm(program, _CSR, _sparse, "O(log_s nB)", None, "stored values", 1 << 18, 1 << 21)


ALGORITHMS = {
    "scan": Algorithm(model.scan, (_X,), _line, "O(log_s n)", "vector-scan"),
    "diff": Algorithm(model.diff, (_X,), _line, "O(1)"),
    "compress": Algorithm(model.compress, (_X, _FLAGS), _segments, "O(log_s n)"),
    "revert": Algorithm(model.revert, _scanned(_X, _FLAGS), lambda g, n: _scanned(*_segments(g, n)), "O(1)"),
    "scd": _segmented(model.scd),
    "sscr": _segmented(model.sscr),
    "segscan": _segmented(model.seg_scan),
    "segscan-simple": _with_revert("simple"),
    "segscan-vector": _with_revert("vector"),
    "integer-product": Algorithm(
        model.integer_product, (11, -45), _factors, "O(log_s n)", None, "bits in a factor", 1 << 12, 1 << 15
    ),
    "elementwise-product": Algorithm(
        model.elementwise_product,
        ([3, -2, 5, 1], [5, 7, -2, 0]),
        _pair,
        "O(log_s B)",
        None,
        "elements",
        1 << 18,
        1 << 21,
    ),
    "matrix-product": Algorithm(
        model.matrix_product,
        ([[1, 2], [0, -1]], [[3, 1], [2, -2]]),
        lambda generator, n: _pair(generator, (n, n)),
        "O(log_s nB)",
        size="rows and columns",
        default_largest=64,
        largest=128,
    ),
    "spmv": _sparse_product(model.spmv),
    "spmv-appendix": _sparse_product(model.spmv_appendix),
    "vector-scan": Algorithm(model.vector_scan, (_X,), _line, "O(log n)"),
    "vector-segscan": Algorithm(model.vector_seg_scan, (_X, _FLAGS), _segments, "O(log n)"),
}


def find(name: str) -> Algorithm:
    if name not in ALGORITHMS:
        raise ValueError(f"the algorithm must be one of {', '.join(ALGORITHMS)}; got {name!r}")
    return ALGORITHMS[name]


def cost_of(name: str, n: int, s: int) -> model.Cost:
    """On seeded random input, which is the same for an algorithm and its rival."""
    algorithm = find(name)
    return model.run(algorithm.program, *algorithm.sample(np.random.default_rng(n), n), s=s).cost
