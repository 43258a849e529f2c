"""`segmented_conv`, against the oracle and against `F.conv1d` on one segment at a time."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import mmvram_torch as mm
from mmvram_torch import reference
from support import FLOATS, KINDS, bits, segments, values

T, NAN = torch.tensor, torch.nan
MOST_SEGMENTS = 2000


def by_conv1d(x, weight, bias, index, dim=0):
    """In float64. `index` has each element's segment, or -1."""
    lines = x.double().movedim(dim, -1)
    result = 0 * lines.nan_to_num(0, 0, 0)
    for segment in index[index >= 0].unique():
        own = (index == segment).nonzero().flatten()
        part = lines[..., own]
        padded = F.pad(part.reshape(-1, *part.shape[-2:]), (weight.shape[1] - 1, 0))
        convolved = F.conv1d(padded, weight.double()[:, None], bias.double(), groups=len(weight))
        result = result.index_copy(-1, own, convolved.view(part.shape))
    return result.movedim(-1, dim)


def gradients(function, inputs, grad, needed=(0, 1, 2), **options):
    inputs = [tensor.detach().requires_grad_(i in needed) for i, tensor in enumerate(inputs)]
    return torch.autograd.grad(function(*inputs), [inputs[i] for i in needed], grad, **options)


def check_both_passes(backend, x, weight, bias, described, dim=0, needed=(0, 1, 2), grad=None):
    """The gradients are held to the contract's bound for sums too."""
    result = backend.check("segmented_conv", x, weight, bias=bias, dim=dim, **described)
    numbers = torch.arange(1, MOST_SEGMENTS)
    index = T(reference.segmented_expand(numbers, size=x.shape[dim], **described).value) - 1
    grad = values(x.shape, result.dtype) if grad is None else grad

    def exactly(change):
        inputs = [change(tensor.double()) for tensor in (x, weight, bias)]
        found = gradients(lambda *each: by_conv1d(*each, index, dim), inputs, change(grad.double()), needed)
        return [part.numpy() for part in found]

    def ours(x, weight, bias):
        return backend("segmented_conv", x, weight, bias=bias, dim=dim, **described)

    found = gradients(ours, [*map(backend.place, (x, weight, bias))], backend.place(grad), needed)
    bound = reference.DOUBLE_BOUND if result.dtype == torch.float64 else reference.SINGLE_BOUND
    for got, value, magnitude in zip(found, exactly(torch.clone), exactly(torch.abs), strict=True):
        assert reference.mismatch(got, reference.Expected(value, magnitude, bound)) is None


def operands(shape, width, dtype=torch.float32):
    return values(shape, dtype), values((shape[-1], width), dtype), values(shape[-1], dtype)


def test_the_oracle_is_conv1d_in_each_segment():
    (x, weight, bias), index = operands((2, 30, 3), 4), torch.randint(-1, 4, (30,))
    expected = reference.segmented_conv(x, weight, bias=bias, index=index, dim=1)
    assert_close(T(expected.value), by_conv1d(x, weight, bias, index, 1))


@pytest.mark.parametrize("kind", [*KINDS, "padded ids", "index", "groups"])
def test_every_descriptor(either_backend, kind):
    index = torch.randint(-1, 9, (150,))
    described = {
        "padded ids": lambda: {"ids": F.pad(index[:140].abs().sort().values, (4, 6), value=-1)},
        "index": lambda: {"index": index},
        "groups": lambda: {"index": mm.Groups(*map(either_backend.place, mm.group(index)))},
    }.get(kind, lambda: segments(kind, 150, 6))()
    check_both_passes(either_backend, *operands((150, 35), 4), described)


@pytest.mark.parametrize("dtype", FLOATS)
def test_every_type_across_chunks_and_column_groups(either_backend, dtype):
    n, channels = either_backend.size((140, 80), (600, 530))
    check_both_passes(either_backend, *operands((n, channels), 4, dtype), segments("offsets", n, 40))


def test_types_are_promoted(either_backend):
    x, weight, bias = operands((40, 35), 3)
    described = segments("offsets", 40, 9)
    check_both_passes(either_backend, x.bfloat16(), weight, bias.half(), described)
    assert either_backend("segmented_conv", x.bfloat16(), weight, **described).dtype == torch.float32


@pytest.mark.parametrize("needed", [(0,), (1,), (2,)], ids=["x", "weight", "bias"])
def test_one_gradient_alone(either_backend, needed):
    check_both_passes(either_backend, *operands((70, 35), 4), segments("offsets", 70, 9), needed=needed)


LAYOUTS = {
    "a batch first": lambda: (values((3, 20, 35)), 1),
    "time first": lambda: (values((20, 7, 5)), 0),
    "both": lambda: (values((2, 20, 7, 5)), -3),
    "channels first": lambda: (values((2, 35, 20)).mT, 1),
    "half of a projection": lambda: (values((20, 70))[:, 35:], 0),
    "expanded": lambda: (values((1, 35)).expand(20, 35), 0),
    "sliced heads": lambda: (values((20, 3, 40))[..., :35], 0),
    "one channel": lambda: (values((3, 4, 20, 1))[::2, 1:], 2),
    "permuted": lambda: (values((5, 2, 20, 7)).permute(1, 2, 3, 0), 1),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(either_backend, name):
    x, dim = LAYOUTS[name]()
    weight, bias = values((3, x.shape[-1])).T, values(2 * x.shape[-1])[::2]
    grad = T(0.5).expand(x.shape) if name == "expanded" else None
    check_both_passes(either_backend, x, weight, bias, segments("offsets", 20, 5), dim, grad=grad)


@settings(max_examples=8)
@given(n=st.integers(1, 300), channels=st.integers(1, 40), width=st.integers(1, 20), seed=st.integers(0, 99))
def test_any_shape_and_width(cpu, n, channels, width, seed):
    torch.manual_seed(seed)
    check_both_passes(cpu, *operands((2, n, channels), width), segments("flags", n, 1 + seed), dim=1)


@pytest.mark.parametrize("width", [1, 70])
def test_a_filter_may_be_longer_than_a_tile_or_a_single_tap(either_backend, width):
    check_both_passes(either_backend, *operands((100, 35), width), {"offsets": T([0, 90, 100])})


def test_empty_segments_may_outnumber_the_elements(either_backend):
    offsets = torch.randint(3, 290, (40,)).sort().values.repeat_interleave(30).int()
    check_both_passes(either_backend, *operands((300, 35), 4), {"offsets": offsets})


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_nan_reaches_only_the_terms_that_hold_it(either_backend, create_graph):
    """Elements 0 and 8 are in no segment, 3 ends one, and 4 starts the next."""
    (x, weight, bias), grad = operands((9, 35), 3), values((9, 35))
    offsets = T([1, 4, 8])
    x[[0, 3, 8], 0] = grad[[0, 4, 8], 1] = weight[2, 0] = NAN

    def conv(x, weight, bias):
        return either_backend("segmented_conv", x, weight, bias=bias, offsets=offsets)

    inputs = [*map(either_backend.place, (x, weight, bias))]
    found = conv(*inputs), *gradients(conv, inputs, either_backend.place(grad), create_graph=create_graph)
    assert [tensor.isnan().nonzero().tolist() for tensor in found] == [
        [[3, 0], [3, 2], [6, 2], [7, 2]],
        [[1, 2], [4, 1], [4, 2], [5, 2]],
        [[0, 2], [1, 2]],
        [[1]],
    ]


def test_a_long_sum_of_equal_terms_does_not_drift(cpu):
    x, weight, bias = torch.full((200_000, 2), 0.1), torch.ones(2, 2), torch.ones(2)
    check_both_passes(cpu, x, weight, bias, {"offsets": T([0, len(x)])}, grad=torch.full_like(x, 0.7))


@pytest.mark.parametrize("shape", [(3000, 600), (200_000, 1), (900, 5, 40)])
def test_the_bits_do_not_depend_on_the_threads(shape):
    inputs, grad, described = operands(shape, 4), values(shape), segments("offsets", shape[0], 50)

    def conv(x, weight, bias):
        return mm.segmented_conv(x, weight, bias=bias, **described)

    before, found = torch.get_num_threads(), set()
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            found.add(tuple(map(bits, (conv(*inputs), *gradients(conv, inputs, grad)))))
    finally:
        torch.set_num_threads(before)
    assert len(found) == 1


@pytest.mark.parametrize(
    ("shape", "lengths"), [((0, 3), [0]), ((0, 3), []), ((4, 0), [4]), ((4, 0, 3), [4]), ((4, 35), [])]
)
def test_nothing_to_convolve(either_backend, shape, lengths):
    inputs = [*map(either_backend.place, operands(shape, 2))]

    def conv(x, weight, bias):
        return either_backend("segmented_conv", x, weight, bias=bias, lengths=T(lengths, dtype=torch.int64))

    found = conv(*inputs), *gradients(conv, inputs, torch.ones_like(inputs[0]))
    assert_close(found, tuple(map(torch.zeros_like, (inputs[0], *inputs))))


def test_a_jagged_tensor_brings_its_segments():
    (x, weight, bias), offsets = operands((9, 3), 2), T([0, 4, 9])
    result = mm.segmented_conv(torch.nested.nested_tensor_from_jagged(x, offsets), weight, bias=bias)
    assert result.offsets() is offsets
    assert torch.equal(result.values(), mm.segmented_conv(x, weight, bias=bias, offsets=offsets))


def test_x_is_not_kept_for_a_frozen_weight():
    (x, weight, _), saved = operands((9, 3), 2), []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor) or tensor, lambda t: t):
        mm.segmented_conv(x.requires_grad_(), weight, lengths=T([9]))
    assert x.shape not in [tensor.shape for tensor in saved]


def test_one_compiled_graph_serves_any_length():
    def conv(x, weight, bias, offsets):
        return mm.segmented_conv(x, weight, bias=bias, offsets=offsets)

    compiled = torch.compile(conv, fullgraph=True, dynamic=True, backend="aot_eager")
    with torch._dynamo.config.patch(error_on_recompile=True):
        for n, bounds in ((11, [0, 5, 11]), (30, [0, 2, 9, 9, 20, 30])):
            inputs, grad = (*operands((n, 6), 4), T(bounds)), values((n, 6))
            assert_close(*(gradients(each, inputs, grad) for each in (compiled, conv)), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("changed", "error", "message"),
    [
        ({"x": values(5)}, ValueError, r"x must be \[n, ..., channels\], got shape \(5,\)"),
        ({"x": values((5, 3), torch.int32)}, TypeError, "x must be a float"),
        ({"dim": -1}, ValueError, "dim must not be the last dimension"),
        ({"dim": 2}, IndexError, "dim must be in"),
        ({"weight": values((3, 1, 2))}, ValueError, r"give weight.squeeze\(1\)"),
        ({"weight": values((2, 3))}, ValueError, r"the 3 channels of x's last dimension, got shape \(2, 3\)"),
        ({"weight": values((3, 0))}, ValueError, "a width of at least 1"),
        ({"bias": values(2)}, ValueError, "bias must have 3 entries"),
        ({"offsets": T([0, 6])}, ValueError, "offsets"),
        ({"offsets": T([0, 4, 2, 5])}, ValueError, "offsets"),
        ({"offsets": None}, ValueError, "give exactly one"),
        ({"offsets": None, "flags": torch.ones(5, 3).bool()}, ValueError, "flags must be 1-D"),
    ],
)
def test_bad_input_is_named(changed, error, message):
    arguments = {"x": values((5, 3)), "weight": values((3, 2)), "offsets": T([0, 5])}
    with pytest.raises(error, match=message):
        mm.segmented_conv(**arguments | changed)
