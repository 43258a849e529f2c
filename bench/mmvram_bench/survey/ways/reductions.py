"""Reductions, softmax, expansions and dots."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmvram_bench.survey.ways.common import (
    Ways,
    as_rows,
    expanded_index,
    has_equal_rows,
    segments_of,
    spread,
    upright,
)
from mmvram_bench.survey.ways.totals import BAG_MODES, Bags, Total, totals
from mmvram_torch.samples import Call

_SYNONYMS = {"add": "sum", "mul": "prod"}
_BAG_MAX_MODE = 2


def _reduction_of(call: Call) -> str:
    """A drop-in has it in its name, as in segment_max_csr."""
    name = call.keywords.get("reduce") or call.sample.op.rpartition(".")[2].split("_")[1]
    return _SYNONYMS.get(name, name)


def _elements(call: Call) -> Tensor:
    """Gathered and weighted."""
    x, dim = call.operands[0], call.sample.dim
    if "gather" in call.keywords:
        x = x.index_select(dim, call.keywords["gather"])
    return x * upright(call.keywords["weights"], x.dim(), dim) if "weights" in call.keywords else x


def reduction(call: Call) -> Ways:
    """A sum, mean, product, maximum or minimum."""
    x, reduce, weights = call.operands[0], _reduction_of(call), call.keywords.get("weights")

    def of_elements(total: Total) -> Tensor:
        return total(_elements(call), reduce)

    ways: Ways = {name: partial(of_elements, total) for name, total in totals(call, reduce).items()}
    if Bags.fit(call) and reduce in BAG_MODES and (weights is None or weights.dim() == 1):
        bags = Bags(call, call.keywords.get("gather"))
        ways["embedding_bag"] = partial(
            bags.total, x, reduce, weights, call.keywords.get("sparse_grad", False)
        )
        # The gradient of a CSR tensor's values would pass through a dense matrix.
        if reduce == "sum" and x.element_size() > 2 and not (weights is not None and weights.requires_grad):
            ones = x.new_ones(call.sample.length)
            ways["sparse mm"] = partial(_by_sparse_product, bags, x, weights, ones)
    return ways


def _by_sparse_product(bags: Bags, x: Tensor, weights: Tensor | None, ones: Tensor) -> Tensor:
    offsets, rows, weights = bags.arrays(weights)
    values, shape = ones if weights is None else weights, (len(offsets) - 1, len(x))
    A = torch.sparse_csr_tensor(offsets, rows, values, shape, check_invariants=False)
    return A @ x if x.dim() <= 2 else (A @ x.flatten(1)).unflatten(1, x.shape[1:])


def extremes_and_positions(call: Call) -> Ways:
    """The first tie's position. As in torch_scatter, it gets the whole gradient."""
    x, dim, n = call.operands[0], call.sample.dim, call.sample.length
    reduce = _reduction_of(call).removeprefix("arg")
    places = upright(torch.arange(n, device=x.device), x.dim(), dim)
    index = expanded_index(call)

    def by_two_passes(total: Total) -> tuple[Tensor, Tensor]:
        elements = _elements(call)
        values = total(elements.detach(), reduce)
        ties = places.where(elements == spread(values, call), n)
        positions = ties.new_full(values.shape, n).scatter_reduce_(dim, index, ties, "amin")
        return elements.gather(dim, positions) if elements.requires_grad else values, positions

    def by_bags(bags: Bags) -> tuple[Tensor, Tensor]:
        offsets, rows, _ = bags.arrays()
        values, *_, positions = torch.embedding_bag(x.view(n, -1), rows, offsets[:-1], mode=_BAG_MAX_MODE)
        return values.view(-1, *x.shape[1:]), positions.view(-1, *x.shape[1:])

    def by_rows() -> tuple[Tensor, Tensor]:
        values, positions = getattr(torch, reduce)(as_rows(_elements(call), call), dim + 1)
        return values, positions + upright(segments_of(call).offsets[:-1], x.dim(), dim)

    ways: Ways = {
        f"{name} and scatter_reduce_": partial(by_two_passes, total)
        for name, total in totals(call, reduce).items()
    }
    if Bags.fit(call) and reduce == "max" and "gather" not in call.keywords:
        ways["torch.embedding_bag"] = partial(by_bags, Bags(call))
    return ways | ({"dense max or min": by_rows} if has_equal_rows(call) else {})


def positions(call: Call) -> Ways:
    def second(way: Callable[[], Any]) -> Tensor:
        return way()[1]

    return {name: partial(second, way) for name, way in extremes_and_positions(call).items()}


def _exponential(call: Call, job: str, total: Total) -> Tensor:
    x = call.operands[0]
    peaks = total(x.detach(), "max")
    shifted = x - spread(peaks, call)
    powers = shifted.exp_() if job != "log_softmax" else shifted.exp()
    sums = total(powers, "sum")
    if job == "softmax":
        return powers / spread(sums, call)
    return peaks + sums.log() if job == "logsumexp" else shifted - spread(sums.log(), call)


def exponential(call: Call) -> Ways:
    """A softmax, its logarithm, or a logsumexp."""
    x, dim, op = call.operands[0], call.sample.dim, call.sample.op
    job = "log_softmax" if call.keywords.get("log") or op.endswith("log_softmax") else _reduction_of(call)
    ways: Ways = {
        f"{name} idiom": partial(_exponential, call, job, total)
        for name, total in totals(call, "max", "sum").items()
    }

    def by_rows() -> Tensor:
        result = getattr(torch, job)(as_rows(x, call), dim + 1)
        return result if job == "logsumexp" else result.flatten(dim, dim + 1)

    return ways | ({f"torch.{job}": by_rows} if has_equal_rows(call) else {})


def deviation(call: Call) -> Ways:
    """As torch_scatter defines it, with 1e-6 in the divisor."""
    x, by, dim = call.operands[0], segments_of(call), call.sample.dim

    def by_two_passes(total: Total) -> Tensor:
        squares = total((x - spread(total(x, "mean"), call)).square(), "sum")
        counts = upright(by.index.bincount(minlength=by.count), x.dim(), dim)
        variances = squares / ((counts - 1).clamp(min=1).to(x.dtype) + 1e-6)
        # The root has no derivative at 0.
        return (variances.where(squares > 0, 0) if x.requires_grad else variances).sqrt()

    return {f"{name} idiom": partial(by_two_passes, total) for name, total in totals(call, "mean").items()}


def expansion(call: Call) -> Ways:
    values, by, sample = call.operands[0], segments_of(call), call.sample
    dim, weights = sample.dim, call.keywords.get("weights")
    ways: Ways = {
        "index_select": partial(values.index_select, dim, by.index),
        "gather": partial(values.gather, dim, expanded_index(call)),
    }
    if values.dim() == 2 and dim == 0:
        ways["embedding"] = partial(torch.embedding, values, by.index)
    if by.is_sorted:
        repeats = sample.settings[by.kind] if has_equal_rows(call) else by.lengths
        ways["repeat_interleave"] = partial(values.repeat_interleave, repeats, dim, output_size=sample.length)
    if weights is None:
        return ways
    factors = partial(upright, weights, values.dim(), dim)

    def weighted(way: Callable[[], Tensor]) -> Tensor:
        return way() * factors() if weights.requires_grad else way().mul_(factors())

    return {f"{name} and mul": partial(weighted, way) for name, way in ways.items()}


def dot(call: Call) -> Ways:
    (x, q), by = call.operands, segments_of(call)

    def by_sampling(bags: Bags, zeros: Tensor) -> Tensor:
        offsets, rows, _ = bags.arrays()
        A = torch.sparse_csr_tensor(offsets, rows, zeros, (len(q), len(x)), check_invariants=False)
        return torch.sparse.sampled_addmm(A, q, x.T, beta=0).values()

    def by_rows() -> Tensor:
        return torch.einsum("ml...d,m...d->ml...", as_rows(_elements(call), call), q).flatten(0, 1)

    ways: Ways = {
        "index_select, mul and sum": lambda: (_elements(call) * spread(q, call)).sum(-1),
        "index_select and einsum": lambda: torch.einsum("...d,...d->...", _elements(call), spread(q, call)),
    }
    if Bags.fit(call) and by.is_sorted and x.dim() == 2 and x.element_size() > 2:
        bags = Bags(call, call.keywords.get("gather"))
        ways["sampled_addmm"] = partial(by_sampling, bags, x.new_zeros(call.sample.length))
    return ways | ({"dense einsum": by_rows} if has_equal_rows(call) else {})
