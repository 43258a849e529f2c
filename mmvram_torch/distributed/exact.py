"""Exact scans across ranks. Each rank sends its last segment's total as limbs, which add up exactly."""

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_kernels.interface import SUM, KernelChoice, ScanMode, Segments
from mmvram_kernels.limbs import limbs_for
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.distributed.ranks import Ranks
from mmvram_torch.distributed.shard import Shard
from mmvram_torch.ops.common.checks import resized
from mmvram_torch.ops.common.views import as_real, fold, real_target
from mmvram_torch.ops.scan.scan import flags_of_parts


def exact_scan(
    x: Tensor,
    flags: Tensor | None,
    dtype: torch.dtype,
    ranks: Ranks,
    dim: int,
    exclusive: bool,
    choice: KernelChoice,
) -> Tensor:
    """For floats and complex numbers, in the direction of `ranks`."""
    x, result, shard = (
        x.contiguous(),
        x.new_empty(x.shape, dtype=dtype),
        Shard(x, flags, dim, ranks.reverse, True, True),
    )
    sequences = resized(as_real(x), dim, 1)
    limbs = x.new_zeros((*sequences, limbs_for(x.dtype.to_real()).length), dtype=torch.int64)

    def by_limb(marks: Tensor) -> Tensor:
        return marks.view(*marks.shape, *[1] * (1 + x.is_complex()))

    if x.numel():
        kind = (
            None
            if flags is None
            else Segments("sequence flags" if shard.per_sequence else "flags", torch.bool)
        )
        types = (x.dtype.to_real(), dtype.to_real())
        mode = ScanMode(SUM, exclusive, ranks.reverse)
        scan = backend_for(x.device).plan("scan.exact.plan_exact_scan", *types, kind, mode, choice)
        marks = None if shard.flags is None else shard.flags != 0
        source, target = fold(dim, x, real_target(result, x.is_complex()))
        if marks is not None and shard.per_sequence:
            marks = fold(dim, flags_of_parts(marks, x).contiguous())[0].strided()
        scan(source, None, marks, limbs)
    # A flag on the lowest element cuts it off from the ranks below.
    leaving = limbs.masked_fill(by_limb(shard.opens()), 0) if ranks.reverse else limbs
    totals, restarts = map(ranks.earlier, ranks.gather(leaving, by_limb(shard.restarts())))
    if x.numel():
        entering = (
            mm.segmented_scan(totals, flags=restarts.expand(totals.shape))[-1] if len(totals) else limbs * 0
        )
        scan(
            source,
            target,
            marks,
            entering if ranks.reverse else entering.masked_fill(by_limb(shard.opens()), 0),
        )
    return result
