"""Top-k and top-p that keep the very tokens that transformers' warpers keep.

They differ from `mm.top_p` where logits tie. Top-k keeps all that equal the k-th, and top-p keeps those that
`torch.sort` happens to put last.
"""

import collections
import functools

import torch
from torch import Tensor
from transformers import TopPLogitsWarper

from mmvram_torch.sorting import top_p, topk

# transformers adds the dropped mass in fp32. These bound its error, as a share of that mass and of the whole.
_RELATIVE_DOUBT, _LEAST_DOUBT = 2e-5, 2e-8
_SHORTEST_TRIED = 1024


def keep_top_k(scores: Tensor, k: int | Tensor, least: int) -> Tensor:
    """`scores` is [rows, n]. k is a number or has one for each row, and 0 is no limit."""
    if isinstance(k, Tensor):
        lowest = _lowest(top_p(scores, 1.0, k=k.where(k <= 0, k.clamp(min=least))))
    elif k == 0 or max(k, least) >= scores.shape[-1]:
        return scores
    else:
        lowest = topk(scores, max(k, least), dim=-1).values[:, -1:]
    return scores.masked_fill(scores < lowest, -torch.inf)


def keep_top_p(scores: Tensor, p: float | Tensor, least: int) -> Tensor:
    """Where its rounding or its order of ties decides a row's cut, that row goes to transformers' warper."""
    if not isinstance(p, Tensor) and p == 1:
        return scores
    if not can_read(scores):
        return _with_best(top_p(scores, p), scores, least)
    is_stable = _sorts_stably(scores.device, scores.dtype, scores.shape[-1])
    ordered = scores.flip(-1) if is_stable else scores  # of equal logits, our op keeps the first
    low, high = _bounds(p)
    fewest, most = _with_best(top_p(ordered, low), ordered, least), top_p(ordered, high)
    # Counting is enough, since each of these sets holds the best of the row.
    count = _count(fewest)
    is_doubtful = _count(most) > count
    if not is_stable:
        is_doubtful |= (ordered >= _lowest(fewest)).sum(-1, dtype=torch.int32) > count
    result = fewest.flip(-1) if is_stable else fewest
    rows_by_share = collections.defaultdict(list)
    for row in is_doubtful.nonzero()[:, 0].tolist():
        rows_by_share[float(p[row]) if isinstance(p, Tensor) else p].append(row)
    for share, rows in rows_by_share.items():
        wide = scores[rows].to(torch.promote_types(scores.dtype, torch.float32))
        result[rows] = TopPLogitsWarper(share, min_tokens_to_keep=least)(None, wide).to(scores.dtype)
    return result


def can_read(scores: Tensor) -> bool:
    """Whether the host may look at a result and act on it."""
    return not (
        torch.compiler.is_compiling() or (scores.is_cuda and torch.cuda.is_current_stream_capturing())
    )


@functools.cache
def _sorts_stably(device: torch.device, dtype: torch.dtype, n: int) -> bool:
    """Torch promises no order of ties, and it varies with the device. A short row could pass by chance."""
    ties = (torch.arange(2 * n, device=device).square() % 7).to(dtype).view(2, n)
    return n >= _SHORTEST_TRIED and torch.equal(torch.sort(ties)[1], ties.argsort(stable=True))


def _count(kept: Tensor) -> Tensor:
    return (kept > -torch.inf).sum(-1, dtype=torch.int32)


def _lowest(kept: Tensor) -> Tensor:
    return kept.nan_to_num(torch.inf, torch.inf, torch.inf).amin(-1, keepdim=True)


def _bounds(p: float | Tensor) -> tuple[float | Tensor, float | Tensor]:
    """A value that is out of range stays so, for `top_p` to refuse."""
    if not isinstance(p, Tensor):
        doubt = (1 - p) * _RELATIVE_DOUBT + _LEAST_DOUBT
        return max(p - doubt, 0.0), min(p + doubt, 1.0)
    p = p.double()
    doubts = ((1 - p) * _RELATIVE_DOUBT + _LEAST_DOUBT) * (p < 1)
    return p - doubts.minimum(p.abs()), (p + doubts).clamp(max=1)


def _with_best(kept: Tensor, scores: Tensor, least: int) -> Tensor:
    if least == 1:
        return kept
    best = topk(scores, min(least, scores.shape[-1]), dim=-1)
    return kept.scatter(-1, best.indices, best.values)
