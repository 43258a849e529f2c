"""Builds a cell, verifies our call, and times it in turns with torch's ways."""

import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_bench.cases.workloads import Run, WrongResultError, reason
from mmvram_bench.peers.limits import COPY, limits
from mmvram_bench.survey import verifying
from mmvram_bench.survey.cells import Cell
from mmvram_bench.survey.families import FAMILIES
from mmvram_bench.survey.ways.common import DEFINITION
from mmvram_bench.timing import turns
from mmvram_torch.samples import Call, build

OURS = "mmvram"
ROUNDS = 5
_SECONDS_A_CONTENDER = 0.05
_HOPELESS_SECONDS, _HOPELESS_FACTOR = 0.01, 3
"""A peer whose first call is this long, and this many times the best peer's, is timed no further."""


class Outcome(NamedTuple):
    cell: Cell
    seconds: dict[str, float] = {}  # noqa: RUF012
    """Ours, and each peer's or else the copy's."""
    skipped: dict[str, str] = {}  # noqa: RUF012
    """Why each peer that did not run could not."""
    failure: str | None = None

    @property
    def rival(self) -> str:
        return min((name for name in self.seconds if name != OURS), key=self.seconds.__getitem__)

    @property
    def ratio(self) -> float:
        """The best rival's time over ours."""
        return self.seconds[self.rival] / self.seconds[OURS]


def as_tuple(result: Any) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else tuple(result)


def leaves(call: Call) -> list[Tensor]:
    return [tensor for tensor in call.tensors() if tensor.requires_grad]


def _with_backward(forward: Run, inputs: Sequence[Tensor], upstream: Tensor) -> tuple[Tensor, ...]:
    """The results, and then the gradients of the first."""
    results = as_tuple(forward())
    return *results, *torch.autograd.grad(results[0], inputs, upstream)


def _compiled(bound: partial[Any]) -> Run:
    torch.compiler.reset()  # after eight compilations of one function, Dynamo would refuse
    function = bound.func

    def call(*operands: Any, **keywords: Any) -> Any:
        return function(*operands, **keywords)

    return partial(torch.compile(call, fullgraph=True, dynamic=True), *bound.args, **bound.keywords)


def _our_forward(cell: Cell, call: Call) -> Run:
    if cell.route == "torch.ops":
        return call.through_torch_ops()
    return _compiled(call.through_mm()) if cell.route == "compiled" else call.through_mm()


def expected(cell: Cell, call: Call) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...], Tensor | None]:
    """The oracle's results and gradients, and the upstream gradient in the sample's type."""
    wide = call.mapped(verifying.widened)
    wide = wide.differentiable() if cell.backward else wide
    results = as_tuple(next(iter(FAMILIES[cell.family].ways(wide).values()))())
    if not cell.backward:
        return results, (), None
    generator = torch.Generator().manual_seed(cell.sample.seed + 1)
    upstream = (torch.rand(results[0].shape, generator=generator) - 0.25).to(
        results[0].device, cell.sample.dtype
    )
    return results, torch.autograd.grad(results[0], leaves(wide), upstream.double()), upstream


def fault(
    cell: Cell, got: Sequence[Tensor], results: Sequence[Tensor], gradients: Sequence[Tensor]
) -> str | None:
    wanted = {f"result {i}": (result, FAMILIES[cell.family].rounds_once) for i, result in enumerate(results)}
    wanted |= {f"gradient {i}": (gradient, False) for i, gradient in enumerate(gradients)}
    for ours, (name, (exact, rounds_once)) in zip(got, wanted.items(), strict=True):
        if ours.is_floating_point() and ours.dtype != cell.sample.dtype:
            return f"{name} is {ours.dtype}, not {cell.sample.dtype}"
        if found := verifying.fault(ours, exact, rounds_once):
            return f"{name} {found}"
    return None


def _verified(cell: Cell, device: torch.device) -> tuple[Run, dict[str, Run], Callable[[], Run]]:
    """Our call, the peers', and a maker of the copy that stands in for them."""
    call = build(cell.sample, device)
    results, gradients, upstream = expected(cell, call)
    call = call.differentiable() if cell.backward else call
    runs = {OURS: _our_forward(cell, call), **FAMILIES[cell.family].ways(call)}
    runs.pop(DEFINITION, None)
    if upstream is not None:
        runs = {name: partial(_with_backward, run, leaves(call), upstream) for name, run in runs.items()}
    ours = runs.pop(OURS)
    got = as_tuple(ours())
    if found := fault(cell, got, results, gradients):
        raise WrongResultError(found)
    moved = [*call.tensors(), *got, *([] if upstream is None else [upstream])]
    size = sum(tensor.nbytes for tensor in moved if tensor.layout == torch.strided)
    return ours, runs, lambda: limits({"": size}, device)[COPY].run


def race(
    cell: Cell, device: torch.device, rounds: int = ROUNDS, before_timing: Callable[[], None] = lambda: None
) -> Outcome:
    """Verifies our call, calls `before_timing`, and times the contenders. A fault is raised."""
    ours, peers, make_copy = _verified(cell, device)
    before_timing()
    clock = partial(turns.seconds, device)
    first, skipped = {}, {}
    for name, run in peers.items():
        try:
            first[name] = clock(run, 1, False)
        except RuntimeError as error:  # torch lacks some kernels for some types
            skipped[name] = reason(error)
    if peers and not first:
        raise RuntimeError(f"no peer runs: {'; '.join(skipped.values())}")
    slowest = max(_HOPELESS_SECONDS, _HOPELESS_FACTOR * min(first.values(), default=0))
    rivals = {name: peers[name] for name, seconds in first.items() if seconds <= slowest} or {
        COPY: make_copy()
    }
    field = {OURS: ours, **rivals}
    samples = turns.take_turns(
        field, clock, rounds, dict.fromkeys(field, _SECONDS_A_CONTENDER * rounds / ROUNDS)
    )
    return Outcome(cell, first | {name: statistics.median(times) for name, times in samples.items()}, skipped)


def measure(cell: Cell, device: torch.device, rounds: int = ROUNDS) -> Outcome:
    """A wrong result or a crash is recorded, with no times."""
    try:
        return race(cell, device, rounds)
    except Exception as error:  # one failure must not cost the other results
        return Outcome(cell, failure=reason(error))
