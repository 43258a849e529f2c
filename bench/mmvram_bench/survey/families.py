"""The survey's families: how each draws a call, and which of torch's ways it is raced against."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from mmvram_bench.survey.dice import FLOATS, NUMBERS, Dice
from mmvram_bench.survey.ways import convolution, ordering, reductions, scans, sparse, statistics
from mmvram_bench.survey.ways.common import DEFINITION, Ways
from mmvram_torch.samples import DESCRIPTORS, SORTED_DESCRIPTORS, Call, Sample

_SINGLE = (torch.float32,)
_UNSORTED = ("index", "groups")
_MOST_SCORES = 1 << 24
"""The oracle of attention computes every score."""


class Family(NamedTuple):
    draw: Callable[[Dice], Sample]
    ways: Callable[[Call], Ways]
    has_gradient: bool = True
    rounds_once: bool = True
    """Whether a result is held to one rounding, or to the several of an op with many steps."""


def _with(sample: Sample, **settings: Any) -> Sample:
    return sample._replace(settings={**sample.settings, **settings})


def _direction(dice: Dice) -> dict[str, Any]:
    return dice.maybe(0.2, reverse=True) | dice.maybe(0.2, exclusive=True)


def _scan_by_operator(dice: Dice) -> Sample:
    op = dice.one_of("max", "min", "prod", "logsumexp")
    return dice.sample("scan", {"prod": _SINGLE, "logsumexp": FLOATS}.get(op, NUMBERS), (), op=op)


def _reduce(dice: Dice, *names: str, dtypes: tuple[torch.dtype, ...] = NUMBERS) -> Sample:
    return dice.sample("segmented_reduce", dtypes, reduce=dice.one_of(*names))


def _exact(dice: Dice) -> Sample:
    return dice.sample(dice.one_of("segmented_sum", "segmented_scan"), FLOATS, exact=True)


def _exact_ways(call: Call) -> Ways:
    """Torch has no exact sums."""
    ways = reductions.reduction if call.sample.op == "segmented_sum" else scans.running_sums
    return {DEFINITION: next(iter(ways(call).values()))}


def _gathered(dice: Dice, sample: Sample) -> Sample:
    """The table has from a hundredth of the elements' rows to as many."""
    return _with(sample, gather=max(sample.length // dice.between(1, 100), 2))


def _weighted(dice: Dice, op: str) -> Sample:
    if dice.chance(0.3):
        return dice.sample(op, shape=dice.heads(), weights=dice.one_of(2, 2, 3))
    return dice.sample(op, weights=1)


def _bags(dice: Dice, **settings: Any) -> Sample:
    descriptors = ("offsets", "offsets", *DESCRIPTORS)
    sparse_grad = dice.maybe(0.2, sparse_grad=True)
    return _gathered(
        dice, dice.sample("segmented_sum", FLOATS, descriptors, dice.rows(), **settings, **sparse_grad)
    )


def _dot(dice: Dice) -> Sample:
    sample = dice.sample("segmented_dot", shape=dice.heads() if dice.chance(0.3) else dice.rows())
    return _gathered(dice, sample) if dice.chance(0.5) else sample


def _recurrence(dice: Dice) -> Sample:
    descriptors = dice.one_of((), DESCRIPTORS)
    return dice.sample("linear_recurrence", FLOATS, descriptors, **dice.maybe(0.2, reverse=True))


def _convolution(dice: Dice) -> Sample:
    """Most have the width of Mamba's and Griffin's."""
    shape, dim = (dice.heads(), dice.one_of(0, 1)) if dice.chance(0.3) else (dice.rows(), 0)
    settings = {"taps": dice.one_of(4, 4, 4, 2, 3, 7), **dice.maybe(0.7, biased=True)}
    if dim:  # a batch comes first
        shape, settings["dim"] = (shape[1], shape[0], shape[2]), dim
    return dice.sample("segmented_conv", FLOATS, shape=shape, **settings)


def _conversion(dice: Dice) -> Sample:
    op = dice.one_of("to_offsets", "to_lengths", "to_flags", "to_ids", "segment_positions")
    others = [name for name in SORTED_DESCRIPTORS if not op.endswith(name)]
    return dice.sample(op, (torch.int64,), others, dice.line())


def _group(dice: Dice) -> Sample:
    return dice.sample("group", (torch.int64,), ("index",), dice.line())._replace(index_dtype=torch.int64)


def _masked(dice: Dice, op: str) -> Sample:
    return dice.sample(op, descriptors=(), mask=dice.between(2, 20))


def _topk(dice: Dice, descriptors: tuple[str, ...]) -> Sample:
    sample = dice.sample("topk", descriptors=descriptors, **dice.maybe(0.2, largest=False))
    return _with(sample, k=dice.between(1, 16 if descriptors else min(100, sample.length)))


def _top_p(dice: Dice) -> Sample:
    tokens = dice.between(min(1000, dice.elements), min(256_000, dice.elements))
    settings = {"p": dice.one_of(0.5, 0.9, 0.95), **dice.maybe(0.5, k=dice.between(2, 100))}
    return dice.sample("top_p", FLOATS, (), (dice.elements // tokens, tokens), **settings)


def _sample(dice: Dice) -> Sample:
    tokens = dice.between(min(1000, dice.elements), min(256_000, dice.elements))
    settings = {"temperature": dice.one_of(0.6, 0.8, 1.0), **dice.maybe(0.5, top_k=dice.between(2, 100))}
    settings |= dice.maybe(0.7, top_p=dice.one_of(0.8, 0.9, 0.95)) | dice.maybe(0.2, min_p=0.05)
    return dice.sample("sample", FLOATS, (), (dice.elements // tokens, tokens), **settings)


def _sparse(dice: Dice, op: str, planned: bool | None) -> Sample:
    """The elements are the entries times the dense operand's width. None stands for either."""
    entries, *width = dice.line() if op == "spmv" else dice.rows()
    settings: dict[str, Any] = {"width": width[0]} if width else {}
    if dice.chance(0.5) if planned is None else planned:
        settings["planned"] = True
    sample = dice.sample(op, descriptors=("offsets",), shape=(entries,), **settings)
    rows = max(entries // sample.settings["offsets"], 2)
    return _with(sample, columns=rows)._replace(index_dtype=dice.one_of(torch.int32, torch.int64))


def _attention(dice: Dice) -> Sample:
    width, heads = dice.one_of(32, 64, 128), dice.one_of(1, 2, 4, 8)
    tokens = min(max(dice.elements // (3 * heads * width), 64), int((_MOST_SCORES / heads) ** 0.5))
    pattern = dice.one_of({"window": dice.between(8, tokens // 4)}, {"block": dice.one_of(16, 32, 64)})
    settings = pattern | dice.maybe(0.5, is_causal=True) | dice.maybe(0.3, key_heads=1)
    return dice.sample("sparse_attention", FLOATS, (), (1, heads, tokens, width), **settings)


def _torch_scatter(dice: Dice, name: str, descriptor: str, **settings: Any) -> Sample:
    """Its integer means round, so they are left out. Its users' indices are int64."""
    takes_integers = any(word in name for word in ("sum", "add", "min", "_max", "gather"))
    dtypes = _SINGLE if "mul" in name else NUMBERS if takes_integers and "log" not in name else FLOATS
    sample = dice.sample(f"torch_scatter.{name}", dtypes, (descriptor,), **settings)
    return sample._replace(index_dtype=torch.int64)


def _scatter(dice: Dice, *names: str) -> Sample:
    return _torch_scatter(dice, f"scatter_{dice.one_of(*names)}", "index")


def _scatter_per_sequence(dice: Dice) -> Sample:
    name = f"scatter_{dice.one_of('sum', 'sum', 'mean', 'max')}"
    dim = dice.one_of(0, 1)
    shape = dice.rows()[:: -1 if dim else 1]
    return _torch_scatter(dice, name, "index", shape=shape, dim=dim, index_per_sequence=True)


def _sorted_form(dice: Dice, *names: str) -> Sample:
    layout, descriptor = dice.one_of(("csr", "offsets"), ("coo", "ids"))
    return _torch_scatter(dice, f"{dice.one_of(*names)}_{layout}", descriptor)


def _torch_scatter_ways(call: Call) -> Ways:
    has_positions = bool({"max", "min"} & set(call.sample.op.split("_")))
    return (reductions.extremes_and_positions if has_positions else reductions.reduction)(call)


def _segment_reduce(dice: Dice) -> Sample:
    reduce = dice.one_of("sum", "mean", "max", "min")
    return dice.sample("compat.segment_reduce", FLOATS, ("offsets", "lengths"), reduce=reduce)


def _cumsum(dice: Dice) -> Sample:
    """Either dimension may be the short one."""
    shape = dice.line_or_rows()
    return dice.sample("compat.cumsum", descriptors=(), shape=shape, dim=dice.one_of(*range(len(shape))))


def _pool(dice: Dice) -> Sample:
    op = f"torch_geometric.global_{dice.one_of('add', 'mean', 'max')}_pool"
    return dice.sample(op, FLOATS, ("ids",), dice.rows())._replace(index_dtype=torch.int64)


FAMILIES: dict[str, Family] = {
    "scan": Family(lambda dice: dice.sample("scan", descriptors=(), **_direction(dice)), scans.scan),
    "scan_by_operator": Family(_scan_by_operator, scans.scan),
    "segmented_scan": Family(
        lambda dice: dice.sample("segmented_scan", **_direction(dice)), scans.running_sums
    ),
    "segmented_scan_by_operator": Family(
        lambda dice: dice.sample("segmented_scan", FLOATS, op=dice.one_of("max", "min", "logsumexp")),
        scans.by_reference,
        has_gradient=False,
    ),
    "exact": Family(_exact, _exact_ways),
    "sum": Family(
        lambda dice: dice.sample("segmented_sum", descriptors=SORTED_DESCRIPTORS), reductions.reduction
    ),
    "sum_by_index": Family(
        lambda dice: dice.sample("segmented_sum", descriptors=_UNSORTED), reductions.reduction
    ),
    "mean": Family(lambda dice: _reduce(dice, "mean", dtypes=FLOATS), reductions.reduction),
    "max": Family(lambda dice: _reduce(dice, "max", "min"), reductions.reduction),
    "argmax": Family(
        lambda dice: _reduce(dice, "argmax", "argmin"), reductions.positions, has_gradient=False
    ),
    "prod": Family(lambda dice: _reduce(dice, "prod", dtypes=_SINGLE), reductions.reduction),
    "logsumexp": Family(lambda dice: _reduce(dice, "logsumexp", dtypes=FLOATS), reductions.exponential),
    "softmax": Family(
        lambda dice: dice.sample("segmented_softmax", FLOATS, **dice.maybe(0.3, log=True)),
        reductions.exponential,
    ),
    "variance": Family(
        lambda dice: dice.sample(
            "segmented_reduce", FLOATS, reduce=dice.one_of("var", "std"), correction=0, empty=0
        ),
        statistics.variance,
    ),
    "normalize": Family(lambda dice: dice.sample("segmented_normalize", FLOATS), statistics.normalization),
    "expand": Family(lambda dice: dice.sample("segmented_expand"), reductions.expansion),
    "rows_bags": Family(_bags, reductions.reduction),
    "rows_weighted_bags": Family(partial(_bags, weights=1), reductions.reduction),
    "rows_gathered_reduce": Family(
        lambda dice: _gathered(dice, _reduce(dice, "sum", "mean", "max", "min", dtypes=FLOATS)),
        reductions.reduction,
    ),
    "rows_weighted_sum": Family(partial(_weighted, op="segmented_sum"), reductions.reduction),
    "rows_weighted_expand": Family(partial(_weighted, op="segmented_expand"), reductions.expansion),
    "rows_dot": Family(_dot, reductions.dot),
    "recurrence": Family(_recurrence, scans.recurrence),
    "conv": Family(_convolution, convolution.convolution),
    "conversion": Family(_conversion, scans.conversion),
    "diff": Family(lambda dice: dice.sample("diff", descriptors=()), scans.diff),
    "revert": Family(lambda dice: dice.sample("revert", NUMBERS, (), dice.line_or_rows()), scans.revert),
    "compress": Family(partial(_masked, op="compress"), ordering.compress),
    "split": Family(partial(_masked, op="split"), ordering.split),
    "group": Family(_group, ordering.group),
    "sort": Family(
        lambda dice: dice.sample("sort", descriptors=(), **dice.maybe(0.3, descending=True)), ordering.sort
    ),
    "segmented_sort": Family(
        lambda dice: dice.sample("sort", **dice.maybe(0.3, descending=True)), ordering.sort
    ),
    "topk": Family(partial(_topk, descriptors=()), ordering.topk),
    "segmented_topk": Family(partial(_topk, descriptors=DESCRIPTORS), ordering.topk),
    "top_p": Family(_top_p, ordering.top_p, has_gradient=False),
    "sample": Family(_sample, ordering.sample, has_gradient=False),
    "spmv": Family(partial(_sparse, op="spmv", planned=False), sparse.product),
    "spmv_planned": Family(partial(_sparse, op="spmv", planned=True), sparse.product),
    "spmm": Family(partial(_sparse, op="spmm", planned=False), sparse.product),
    "spmm_planned": Family(partial(_sparse, op="spmm", planned=True), sparse.product),
    "sddmm": Family(partial(_sparse, op="sddmm", planned=None), sparse.sampled_product),
    "attention": Family(_attention, sparse.attention, rounds_once=False),
    "scatter_sum": Family(
        lambda dice: _scatter(dice, "sum", "add", "mean", "mul"), _torch_scatter_ways, rounds_once=False
    ),
    "scatter_max": Family(lambda dice: _scatter(dice, "max", "min"), _torch_scatter_ways),
    "scatter_nd_index": Family(_scatter_per_sequence, _torch_scatter_ways, rounds_once=False),
    "scatter_softmax": Family(
        lambda dice: _scatter(dice, "softmax", "log_softmax", "logsumexp"),
        reductions.exponential,
        rounds_once=False,
    ),
    "scatter_std": Family(lambda dice: _scatter(dice, "std"), reductions.deviation, rounds_once=False),
    "segment_csr_coo": Family(
        lambda dice: _sorted_form(
            dice, *(f"segment_{name}" for name in ("sum", "add", "mean", "max", "min"))
        ),
        _torch_scatter_ways,
        rounds_once=False,
    ),
    "gather_csr_coo": Family(lambda dice: _sorted_form(dice, "gather"), reductions.expansion),
    "segment_reduce": Family(_segment_reduce, reductions.reduction),
    "cumsum": Family(_cumsum, scans.scan),
}
if importlib.util.find_spec("torch_geometric"):
    FAMILIES["pyg_pool"] = Family(_pool, reductions.reduction)
