"""Any dim, strides, alignment and emptiness."""

import pytest
import torch

from support import KINDS, check_every_op, flags, segments, values

T = torch.tensor

VIEWS = {
    "contiguous": lambda: values((3, 20, 9)),
    "transposed": lambda: values((40, 33)).T,
    "stepped": lambda: values((60, 30))[1::3, ::2],
    "unaligned": lambda: values(2101, torch.float16)[1:],
    "expanded": lambda: values((1, 9)).expand(40, 9),
    "permuted-4d": lambda: values((3, 4, 2, 5)).permute(2, 0, 3, 1),
    "sliced-5d": lambda: values((3, 3, 3, 3, 3))[::2, 1:, ::2, 1:, ::2],
    "narrow": lambda: values((300, 3)),
    "complex-transposed": lambda: values((5, 18), torch.complex128).T,
    "ones-in-shape": lambda: values((1, 7, 1)),
}


@pytest.mark.parametrize("name", VIEWS)
def test_every_dim_of_a_view(backend, name):
    x = VIEWS[name]()
    for dim in range(-x.dim(), 0):
        check_every_op(backend, x, dim, mean_length=4)


def test_many_short_sequences_and_wide_rows(backend):
    check_every_op(backend, values((backend.size(200, 30_000), 5)), 1, mean_length=2)
    check_every_op(backend, values((backend.size(3, 3000), 37)), 1, mean_length=5)
    check_every_op(backend, values((backend.size(5, 5000), backend.size(130, 530))), 0)
    check_every_op(backend, values((2, backend.size(2100, 40_000), 2)), 1, mean_length=3000)


def test_a_conjugate_view(backend):
    x = backend.place(values(9, torch.complex64))
    backend.check("scan", x.conj())


@pytest.mark.parametrize(
    "name", ["transposed", "stepped", "permuted-4d", "sliced-5d", "narrow", "complex-transposed"]
)
def test_a_strided_out_is_written_and_its_gaps_are_not(backend, name):
    x = VIEWS[name]()
    described = segments("offsets", x.shape[0], 2)
    for op, rows in (("segmented_scan", x.shape[0]), ("segmented_sum", len(described["offsets"]) - 1)):
        buffer = backend.place(torch.full([2 * size + 1 for size in (rows, *x.shape[1:])], 7, dtype=x.dtype))
        out = buffer[(slice(1, None, 2),) * x.dim()]
        backend.check(op, x, out=out, **described)
        out.fill_(7)
        assert (buffer == 7).all()


def test_out_may_interleave_with_x(backend):
    buffer = backend.place(values((50, 2)))
    backend.check("scan", buffer[:, 0], out=buffer[:, 1])


@pytest.mark.parametrize("kind", KINDS)
def test_strided_descriptors(backend, kind):
    strided = {kind: segments(kind, 200, 5)[kind].repeat_interleave(2)[::2]}
    backend.check("segmented_scan", values(200), reverse=True, **strided)
    backend.check("segmented_sum", values(200), **strided)


def test_expanded_flags(backend):
    x = values((20, 9))
    backend.check("segmented_scan", x, flags=flags((20, 1), 3).expand(20, 9))
    backend.check("compress", x, T([True]).expand(20))


def test_far_apart_elements(backend):
    """Offsets past 2**32 bytes and 2**31 elements, in memory that is mostly never touched."""
    torch.use_deterministic_algorithms(False)
    x = torch.empty(2**32 + 8, dtype=torch.int8, device=backend.device).as_strided((5, 8), (2**30, 1))
    x.copy_(values((5, 8), torch.int8))
    torch.use_deterministic_algorithms(True, warn_only=True)
    check_every_op(backend, x, 0)
    check_every_op(backend, x[:, 0], 0)
    check_every_op(backend, x, 1)


@pytest.mark.parametrize(("shape", "dim"), [((0,), 0), ((0, 3), 0), ((4, 0), 0), ((2, 0, 3), 2)])
def test_empty_tensors(backend, shape, dim):
    check_every_op(backend, values(shape), dim, mean_length=2, kinds=KINDS)


def test_segments_of_no_elements(backend):
    assert backend("segmented_sum", values(0), offsets=T([0, 0, 0])).tolist() == [0, 0]
    assert backend("segmented_sum", values(0), flags=flags(0, 1), num_segments=1).tolist() == [0]
    assert backend("segmented_sum", values(3), lengths=torch.zeros(0, dtype=torch.int64)).tolist() == []
    assert backend("compress", values(0), flags(0, 1), size=2).tolist() == [0, 0]


def test_scalars(backend):
    assert backend("scan", T(3)).tolist() == backend("diff", T(3), -1).tolist() == 3
    assert backend("scan", T(3j), exclusive=True).tolist() == 0
    assert backend("segmented_scan", T(3.0), flags=T(0)).tolist() == 3
