"""Selections, sorts and grouping."""

from functools import partial

import torch
from torch import Tensor

from mmvram_bench.survey.ways.common import (
    Ways,
    as_rows,
    expanded_index,
    extreme,
    grouping,
    has_equal_rows,
    in_order,
    in_place,
    segments_of,
    upright,
)
from mmvram_bench.survey.ways.scans import by_reference
from mmvram_torch.samples import Call

_MOST_PADDING = 16
"""Beyond this many times the data, a padded copy is sure to lose, and might not fit in memory."""


def compress(call: Call) -> Ways:
    (x, mask), dim = call.operands, call.sample.dim
    return {
        "nonzero and index_select": lambda: x.index_select(dim, mask.nonzero().squeeze(1)),
        "x[mask]": lambda: x[(slice(None),) * dim + (mask,)],
    }


def split(call: Call) -> Ways:
    (x, mask), dim = call.operands, call.sample.dim

    def selected(order: Tensor) -> tuple[Tensor, Tensor]:
        return x.index_select(dim, order), order

    return {
        "nonzero twice": lambda: selected(torch.cat([mask.nonzero(), (~mask).nonzero()]).squeeze(1)),
        "argsort": lambda: selected((~mask).view(torch.uint8).argsort(stable=True)),
    }


def group(call: Call) -> Ways:
    return {"argsort and bincount": partial(grouping, segments_of(call))}


def _ranking(call: Call, descending: bool) -> Tensor:
    """The positions, sorted by segment and then by value."""
    dim = call.sample.dim
    by_value = call.operands[0].argsort(dim=dim, descending=descending, stable=True)
    return by_value.gather(dim, expanded_index(call).gather(dim, by_value).argsort(dim=dim, stable=True))


def sort(call: Call) -> Ways:
    x, dim, descending = call.operands[0], call.sample.dim, call.keywords.get("descending", False)
    if (by := call.segments) is None:
        return {"torch.sort": partial(torch.sort, x, dim=dim, descending=descending, stable=True)}

    def by_sorting_twice() -> tuple[Tensor, Tensor]:
        positions = in_place(_ranking(call, descending), grouping(by)[0], dim)
        return x.gather(dim, positions), positions

    def by_rows() -> tuple[Tensor, Tensor]:
        values, positions = as_rows(x, call).sort(dim=dim + 1, descending=descending, stable=True)
        positions += upright(by.offsets[:-1], positions.dim(), dim)
        return values.flatten(dim, dim + 1), positions.flatten(dim, dim + 1)

    return {"sorting twice": by_sorting_twice} | ({"dense rows": by_rows} if has_equal_rows(call) else {})


def topk(call: Call) -> Ways:
    """`torch.topk` is a peer, although it breaks ties as it likes."""
    x, dim = call.operands[0], call.sample.dim
    k, largest = call.keywords["k"], call.keywords.get("largest", True)
    if call.segments is not None:
        return _segmented_topk(call, k, largest)

    def by_sorting() -> tuple[Tensor, ...]:
        return tuple(part.narrow(dim, 0, k) for part in x.sort(dim=dim, descending=largest, stable=True))

    ways: Ways = {"torch.sort": by_sorting, "torch.topk": partial(torch.topk, x, k, dim, largest)}
    if k == 1:
        ways["torch.max or min"] = partial(torch.max if largest else torch.min, x, dim, keepdim=True)
    return ways


def _segmented_topk(call: Call, k: int, largest: bool) -> Ways:
    x, by, dim = call.operands[0], segments_of(call), call.sample.dim
    filler, longest = extreme(x.dtype, lowest=largest), max(int(by.lengths.max()), k)

    def by_sorting_twice() -> tuple[Tensor, Tensor]:
        offsets = grouping(by)[1]
        slots = offsets[:-1, None] + torch.arange(k, device=x.device)
        is_spare = upright((slots >= offsets[1:, None]).flatten(), x.dim(), dim)
        positions = _ranking(call, largest).index_select(dim, slots.clamp(max=x.shape[dim] - 1).flatten())
        values = x.gather(dim, positions).masked_fill(is_spare, filler)
        return as_rows(values, call), as_rows(positions.masked_fill(is_spare, -1), call)

    def by_padding() -> tuple[Tensor, Tensor]:
        order, offsets = grouping(by)
        ids = by.index[order] if by.kind == "index" else by.ids
        places = ids * longest + torch.arange(len(ids), device=x.device) - offsets[ids]
        padded = x.new_full(call.sample.shape_with(by.count * longest), filler)
        return among_rows(padded.index_copy_(dim, places, in_order(x, order, dim)), offsets)

    def among_rows(rows: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        values, positions = as_rows(rows, call).topk(k, dim + 1, largest)
        return values, positions + upright(offsets[:-1], positions.dim(), dim)

    ways: Ways = {"sorting twice": by_sorting_twice}
    if has_equal_rows(call) and by.count * longest == x.shape[dim]:
        ways["dense rows"] = partial(among_rows, x, by.offsets)
    elif by.count * longest <= _MOST_PADDING * x.shape[dim]:
        ways["padding and torch.topk"] = by_padding
    return ways


def top_p(call: Call) -> Ways:
    logits, p, k = call.operands[0], call.keywords["p"], call.keywords.get("k")

    def nucleus() -> Tensor:
        best, positions = logits.sort(descending=True) if k is None else logits.topk(k)
        masses = best.softmax(-1, dtype=torch.promote_types(best.dtype, torch.float32))
        kept = best.masked_fill(masses.cumsum(-1) - masses >= p, -torch.inf)
        return torch.full_like(logits, -torch.inf).scatter_(-1, positions, kept)

    return by_reference(call) | {"sort or topk, softmax, cumsum and scatter": nucleus}


def sample(call: Call) -> Ways:
    """In fp32 a peer's rounding may move its draw to the next token."""
    logits, given = call.operands[0], call.keywords
    k, p = given.get("top_k"), given.get("top_p")

    def draw(dtype: torch.dtype) -> Tensor:
        best, ids = logits.topk(k) if k else logits.sort(descending=True) if p else (logits, None)
        masses = (best.to(dtype) / given.get("temperature", 1)).softmax(-1)
        if p:
            masses.masked_fill_(masses.cumsum(-1) - masses >= p, 0)
        if "min_p" in given:
            masses.masked_fill_(masses < given["min_p"] * masses.amax(-1, keepdim=True), 0)
        if ids is not None and k:
            ids, order = ids.sort()
            masses = masses.gather(-1, order)
        elif ids is not None:
            masses, ids = torch.empty_like(masses).scatter_(-1, ids, masses), None
        running = masses.cumsum(-1)
        places = torch.searchsorted(running, given["uniform"][..., None] * running[..., -1:], right=True)
        return (places if ids is None else ids.gather(-1, places)).squeeze(-1)

    types = {"fp32": torch.float32, "fp64": torch.float64}
    return by_reference(call) | {
        f"sort or topk, softmax and a search in {name}": partial(draw, dtype) for name, dtype in types.items()
    }
