"""Offsets from flags or from ids."""

from typing import Any, NamedTuple

from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.segments import tally
from mmvram_kernels.cpu.segments.cuts import Cuts, cuts_of_flags
from mmvram_kernels.cpu.segments.indices import Indices, ends_of, index_at, indices_of
from mmvram_kernels.cpu.segments.tally import list_flags
from mmvram_kernels.cpu.segments.walks import PADDED_BLOCK
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.llvm import routine
from mmvram_kernels.cpu.simd.pointers import Address, pointer, stack
from mmvram_kernels.cpu.tile.streams import BLOCK
from mmvram_kernels.interface import BadIndexError, Destination, Segments

_CHUNK = 8 * BLOCK


class _FlagsJob(NamedTuple):
    cuts: Cuts
    offsets: Address
    length: int


class _IdsJob(NamedTuple):
    ids: Indices
    offsets: Address
    length: int


def offsets_of(segments: Segments, out: Destination) -> None:
    data, n = segments.data, segments.data.shape[0]
    if segments.kind == "ids":
        assert isinstance(out, Tensor)
        ends_of(data, out.shape[0] - 2)
        return pool.run(list_id_changes, _IdsJob(indices_of(data), out.data_ptr(), out.shape[0]), n)
    counts, total, _memory = tally.count(data, _CHUNK)
    cuts = cuts_of_flags(counts, total, data)
    out = out if isinstance(out, Tensor) else out.allocate(cuts.segments + 1)
    if out.shape[0] <= cuts.segments:
        raise BadIndexError
    return pool.run(list_heads, _FlagsJob(cuts, out.data_ptr(), out.shape[0]), n // 4 + total)


@routine
def list_heads(job: _FlagsJob, control: Any) -> None:
    flags, offsets, positions = job.cuts.tally, pointer(job.offsets, INT64), stack(INT32, PADDED_BLOCK)
    for chunk in pool.share(control, flags.spans, 1):
        if chunk == 0:
            offsets[0] = 0
            for i in range(job.cuts.segments, job.length):
                offsets[i] = flags.n
        written = pointer(flags.counts, INT64)[chunk] + 1 - job.cuts.first_flag
        for start in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, flags.n), BLOCK):
            count = list_flags(flags, start, min(BLOCK, flags.n - start), start, positions)
            for i in range(min(count, job.cuts.segments - written)):
                offsets[written + i] = start + positions[i]
            written += count


@routine
def list_id_changes(job: _IdsJob, control: Any) -> None:
    offsets, n = pointer(job.offsets, INT64), job.ids.length
    for start in pool.share_runs(control, n, _CHUNK):
        previous = max(index_at(job.ids, start - 1), -1) if start else -1
        for i in range(start, min(start + _CHUNK, n)):
            current = index_at(job.ids, i)
            if current != previous:
                if not previous < current < job.length - 1:
                    pool.report_bad_index(control)
                    return
                while previous < current:
                    previous += 1
                    offsets[previous] = i
        if start + _CHUNK >= n:
            for segment in range(previous + 1, job.length):
                offsets[segment] = n
