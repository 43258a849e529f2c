"""Each op's options and dtypes, against the oracle."""

import pytest
import torch

from support import DIRECTIONS, DTYPES, INTEGERS, KINDS, bits, check_every_op, flags, segments, values

T = torch.tensor


def _name(value):
    return (
        "-".join(name for name, on in value.items() if on) or "plain"
        if isinstance(value, dict)
        else str(value)
    )


@pytest.fixture(params=["line", "columns"])
def shape(request, backend):
    """Long enough for several tasks or programs."""
    return (backend.size(2500, 70_001),) if request.param == "line" else (backend.size(300, 9001), 11)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_every_dtype(backend, shape, dtype):
    x = values(shape, dtype)
    check_every_op(backend, x)
    small = x[:3]
    assert backend("scan", small).dtype == small.cumsum(0).dtype
    assert backend("segmented_sum", small, lengths=T([3])).dtype == small.cumsum(0).dtype
    assert backend("diff", small, 0).dtype == backend("compress", small, T([1, 0, 1])).dtype == dtype


@pytest.mark.parametrize("direction", DIRECTIONS, ids=_name)
@pytest.mark.parametrize("kind", [None, *KINDS])
def test_scan_directions(backend, shape, kind, direction):
    x = values(shape)
    if kind is None:
        backend.check("scan", x, **direction)
        return
    for mean_length in (3, shape[0] // 3):
        backend.check("segmented_scan", x, **segments(kind, shape[0], mean_length), **direction)


@pytest.mark.parametrize("direction", DIRECTIONS, ids=_name)
@pytest.mark.parametrize(
    ("shape", "dim"), [((2, 2100), 1), ((290, 9), 0), ((70, 3), 1), ((2, 20, 3), 1), ((9, 1), 0)]
)
def test_flags_of_the_whole_shape(backend, shape, dim, direction):
    backend.check("segmented_scan", values(shape), flags=flags(shape, 7), dim=dim, **direction)


def test_flags_of_the_whole_shape_on_complex_data(backend):
    backend.check("segmented_scan", values((2, 9, 3), torch.complex64), flags=flags((2, 9, 3), 3), dim=1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mean_length", [1, 3, 40, 200, 10**9])
def test_sums_at_every_length(backend, shape, kind, mean_length):
    backend.check("segmented_sum", values(shape), **segments(kind, shape[0], mean_length))


@pytest.mark.parametrize("kind", KINDS)
def test_a_larger_num_segments_adds_empty_ones(backend, shape, kind):
    x, described = values(shape), segments(kind, shape[0], 30)
    count = len(backend("segmented_sum", x, **described))
    for extra in (0, 3):
        backend.check("segmented_sum", x, num_segments=count + extra, **described)


@pytest.mark.parametrize("direction", [DIRECTIONS[0], DIRECTIONS[3]], ids=_name)
def test_a_giant_among_empty_segments(backend, shape, direction):
    n, empty = shape[0], torch.zeros(backend.size(3000, 200_000), dtype=torch.int64)
    lengths = torch.cat([empty, T([1, 1, 0, 2]), empty[:40], T([n - 9]), empty, T([5]), empty])
    backend.check("segmented_sum", values(shape), lengths=lengths)
    backend.check("segmented_scan", values(shape), lengths=lengths, **direction)


@pytest.mark.parametrize("dtype", [*INTEGERS[1:], torch.uint16, torch.uint32, torch.uint64], ids=str)
def test_flags_and_masks_of_any_integer_type(backend, dtype):
    top_bit = -(1 << 8 * dtype.itemsize - 1)  # non-zero, though its low bytes are zero
    marks = (flags(300, 4) * top_bit).to(dtype)
    x = values(300)
    backend.check("segmented_scan", x, flags=marks, reverse=True)
    backend.check("segmented_sum", x, flags=marks)
    backend.check("compress", x, marks)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_32_bit_descriptors(backend, kind):
    x, described = values(2500), {kind: segments(kind, 2500, 6)[kind].int()}
    backend.check("segmented_scan", x, **described)
    backend.check("segmented_sum", x, **described)


@pytest.mark.parametrize(
    ("dtype", "out_dtype"),
    [
        (torch.float16, torch.float32),
        (torch.bfloat16, torch.float64),
        (torch.float32, torch.float16),
        (torch.float64, torch.bfloat16),
        (torch.int8, torch.int32),
        (torch.int32, torch.int32),
        (torch.int64, torch.int16),
        (torch.bool, torch.uint8),
        (torch.int16, torch.float32),
        (torch.bool, torch.bfloat16),
        (torch.float32, torch.complex64),
        (torch.complex64, torch.complex128),
    ],
    ids=str,
)
def test_out_dtype(backend, dtype, out_dtype):
    x = values(2500, dtype)
    assert backend.check("scan", x, out_dtype=out_dtype).dtype == out_dtype
    assert backend.check("segmented_sum", x, flags=flags(2500, 900), out_dtype=out_dtype).dtype == out_dtype


def test_a_narrow_out_dtype_does_not_narrow_the_input(backend):
    assert backend("scan", T([1e5, -99999.0]), out_dtype=torch.float16)[1] == 1


@pytest.mark.parametrize("kind", KINDS)
def test_out_is_returned_and_sets_the_dtype(backend, kind):
    x, described = values(100, torch.float16), segments(kind, 100, 5)
    for op, options in (("scan", {}), ("segmented_scan", described), ("segmented_sum", described)):
        out = backend.place(torch.full(backend(op, x, **options).shape, torch.nan))
        version = out._version
        assert backend.check(op, x, out=out, **options) is out
        assert out._version > version


@pytest.mark.parametrize("density", [0, 0.002, 0.03, 0.5, 1])
def test_compress_truncates_and_pads(backend, shape, density):
    x, mask = values(shape), torch.rand(shape[0]) < density
    kept = int(mask.sum())
    for size in (None, 0, kept // 2, shape[0] + 5):
        backend.check("compress", x, mask, size=size)


def test_compress_moves_bits_untouched(backend):
    x = values(3000, torch.int32).view(torch.float32)  # NaN payloads and subnormals among them
    mask = flags(3000, 2)
    assert bits(backend("compress", x, mask)) == bits(x[mask])


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_revert(backend, shape, dtype):
    f_hat = flags(shape[0], 9).cumsum(0)
    backend.check("revert", values(shape, dtype), f_hat, values((int(f_hat[-1]), *shape[1:]), dtype))


@pytest.mark.parametrize("first_flag", [0, 1])
def test_the_papers_pipelines_rebuild_the_fused_ops(backend, first_flag):
    x, f = values(2500, torch.int32), flags(2500, 20).to(torch.int8)
    f[0] = first_flag
    x_hat, f_hat = backend("scan", x), backend("scan", f, out_dtype=torch.int32)
    w = backend("compress", x_hat, torch.cat([f[1:], f.new_ones(1)]))
    assert torch.equal(backend("diff", w), backend("segmented_sum", x, flags=f))
    assert torch.equal(backend("revert", x_hat, f_hat, w), backend("segmented_scan", x, flags=f))
    assert torch.equal(backend("diff", x_hat).cpu(), x.long())


def test_revert_of_one_segment_needs_no_totals(backend):
    assert backend("revert", T([1, 3]), T([1, 1]), torch.zeros(0, dtype=torch.int64)).tolist() == [1, 3]
