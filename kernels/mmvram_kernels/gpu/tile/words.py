"""A line's *marks*, booleans such as its heads, as one bit each: 16 to a *word*, in a 1-D tensor."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Coords, Strided

WORD = tl.constexpr(16)
FULL = tl.constexpr(0xFFFF)


@triton.jit
def unpacked(words: tl.tensor) -> tl.tensor:
    """The marks as a bool tile of [rows, 1]. A word's lowest bit comes first."""
    bits = words[:, None] & (1 << tl.arange(0, WORD)[None, :])
    return tl.reshape(bits, (words.shape[0] * WORD, 1)) != 0


@triton.jit
def as_marks(heads: tl.tensor) -> tl.tensor:
    """Heads as a bool tile, whether they are one already or are words."""
    if len(heads.shape) == 1:
        return unpacked(heads)
    else:
        return heads


@triton.jit
def packed(marks: tl.tensor, BITS: tl.constexpr = WORD) -> tl.tensor:
    """Packs a bool tile into words of BITS marks."""
    rows = tl.reshape(marks, (marks.numel // BITS, BITS))
    return tl.sum(tl.where(rows, 1 << tl.arange(0, BITS)[None, :], 0), 1)


@triton.jit
def count(words: tl.tensor) -> tl.tensor:
    """Counts each word's set bits. LLVM knows these steps, and makes one instruction of them."""
    bits = words.to(tl.uint32, bitcast=True)
    bits -= (bits >> 1) & 0x55555555
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    return ((((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101) >> 24).to(tl.int32)


@triton.jit
def mirrored(words: tl.tensor) -> tl.tensor:
    """Each word's bits in the opposite order."""
    words = (words & 0x5555) << 1 | (words >> 1) & 0x5555
    words = (words & 0x3333) << 2 | (words >> 2) & 0x3333
    words = (words & 0x0F0F) << 4 | (words >> 4) & 0x0F0F
    return (words & 0x00FF) << 8 | words >> 8


@triton.jit
def _of_bytes(quads: tl.tensor) -> tl.tensor:
    """Makes words from [words, 4] uint32, each of which holds four bytes. Any byte but zero is a mark."""
    marks = ((((quads & 0x7F7F7F7F) + 0x7F7F7F7F) | quads) >> 7) & 0x01010101
    return tl.sum(((marks * 0x10204080) >> 28).to(tl.int32) << 4 * tl.arange(0, 4)[None, :], 1)


@triton.jit
def load(mask: Strided, start: tl.tensor, n: tl.tensor, ROWS: tl.constexpr) -> tl.tensor:
    """Loads a tile of a 1-D mask as words, with no marks past n. Where it can, it tests 4 bytes at once."""
    IS_BYTES: tl.constexpr = mask.data.dtype.element_ty.primitive_bitwidth <= 8
    origin = tl.zeros((), tl.int64)
    if IS_BYTES and (start + ROWS <= n) & (mask.stride == 1) & (mask.data.to(tl.int64) & 3 == 0):
        quads = (mask.data + start).to(tl.pointer_type(tl.uint32))
        marks = _of_bytes(tl.load(quads + 4 * tl.arange(0, ROWS // WORD)[:, None] + tl.arange(0, 4)[None, :]))
    else:
        marks = packed(tiles.load(mask, Coords(origin, origin, origin), start, n, ROWS, 1) != 0)
    return marks
