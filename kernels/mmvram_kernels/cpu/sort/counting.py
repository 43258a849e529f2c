"""The middle step of every counting sort here: histogram, *scan*, place."""

from typing import Any

from mmvram_kernels.cpu.simd.front_end import inlined


@inlined
def counts_to_starts(counts: Any, num_chunks: int, pitch: int, buckets: int) -> None:
    """Each chunk has a row of counts. They become where its elements of each bucket go, which is stable."""
    total = 0
    for bucket in range(buckets):
        for at in range(bucket, num_chunks * pitch, pitch):
            counts[at], total = total, total + counts[at]
