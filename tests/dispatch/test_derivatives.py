"""Backward, forward mode, their compositions, and `torch.func`."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import mmvram_torch as mm
from calls import CALLS, COL, CROW, FLAGS, OFFSETS, OPS, REAL_ONLY
from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.library import ROUTES
from support import bits, flags, matrix, segments, values

T, NAN = torch.tensor, torch.nan
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def leaves(call, *options):
    return tuple(tensor.requires_grad_() for tensor in call.inputs(*options))


def test_every_op_with_float_inputs_has_a_rule_and_a_call():
    names = {
        schema.name[8:] for schema in torch._C._jit_get_all_schemas() if schema.name.startswith("mmvram::")
    }
    public = {name for name in names if not name.startswith(("_", "to_", "segment_positions"))}
    public -= {"group", "split", "sort", "topk", "top_p"}  # the tests of sorting differentiate these
    public.add("_additive_scores")  # PyG's drop-in differentiates it
    assert public == {call.op.overloadpacket.__name__ for call in CALLS.values()}
    assert [name for name in public if ROUTES[name].op.derivative is Rule] == []


@every_call
def test_first_and_second_derivatives(call):
    inputs = leaves(call)
    assert gradcheck(
        call, inputs, check_forward_ad=True, check_batched_grad=True, check_batched_forward_grad=True
    )
    assert gradgradcheck(call, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("name", [name for name in CALLS if name not in REAL_ONLY])
def test_complex_derivatives(name):
    inputs = leaves(CALLS[name], torch.complex128)
    assert gradcheck(CALLS[name], inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(CALLS[name], inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["spmv", "spmm", "sddmm", "recurrence"])
@pytest.mark.parametrize("real", [0, 1])
def test_a_real_operand_beside_a_complex_one(name, real):
    inputs = list(leaves(CALLS[name], torch.complex128))
    inputs[real] = inputs[real].real.detach().requires_grad_()
    assert gradcheck(CALLS[name], inputs, check_forward_ad=True, fast_mode=True)


def gradients(call, inputs, grad, **options):
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    return torch.autograd.grad(call(*inputs), inputs, grad, **options)


@every_call
def test_the_triton_kernels_give_the_same_gradients(call, mmu, monkeypatch):
    inputs = call.inputs(torch.float64, mmu.device)
    grad = torch.randn_like(call(*inputs))
    results = gradients(call, inputs, grad)
    monkeypatch.delenv("MMVRAM_BACKEND", raising=False)
    assert_close(results, gradients(call, [t.cpu() for t in inputs], grad.cpu()), check_device=False)


@every_call
def test_func_transforms_agree_with_autograd(call):
    inputs = call.inputs()
    every, weights = tuple(range(len(inputs))), torch.randn_like(call(*inputs))

    def loss(*inputs):
        return (call(*inputs) * weights).sin().sum()

    jacobian = torch.autograd.functional.jacobian(call, inputs)
    assert_close(func.jacrev(call, every)(*inputs), jacobian)
    assert_close(func.jacfwd(call, every)(*inputs), jacobian)
    assert_close(func.grad(loss, every)(*inputs), gradients(loss, inputs, None))
    hessian = torch.autograd.functional.hessian(loss, inputs)
    for outer, inner in ((func.jacfwd, func.jacrev), (func.jacfwd, func.jacfwd), (func.jacrev, func.jacfwd)):
        assert_close(outer(inner(loss, every), every)(*inputs), hessian)


@every_call
def test_vmap_equals_a_loop(call):
    shared, batches = call.inputs(), call.inputs(batch=(2, 3))
    for i, batch in enumerate(batches):

        def of_one(tensor, i=i):
            return call(*shared[:i], tensor, *shared[i + 1 :])

        expected = torch.stack([torch.stack([of_one(tensor) for tensor in row]) for row in batch])
        assert_close(func.vmap(func.vmap(of_one))(batch), expected)
        assert_close(func.vmap(of_one, in_dims=-1)(batch[0].movedim(0, -1)), expected[0])
    per_sample = func.vmap(func.grad(lambda *inputs: call(*inputs).sin().sum()))(
        *(batch[0] for batch in batches)
    )
    assert_close(
        per_sample[1], func.grad(lambda *inputs: call(*inputs).sin().sum())(*(b[0, 1] for b in batches))
    )


@pytest.mark.parametrize(
    "name", [name for name in CALLS if name not in ("scan of 0-d", "paper_csr_gather", "paper_spmv")]
)
def test_vmap_over_shared_segments_is_one_call(name):
    def calls(size):
        with torch.profiler.profile() as profiler:
            func.vmap(CALLS[name])(*CALLS[name].inputs(batch=(size,)))
        return sum(event.name.startswith("mmvram::") for event in profiler.events())

    assert 0 < calls(2) == calls(5)


def test_vmap_of_spmv(backend):
    A, x, stored = matrix([3, 0, 2500, 1], 40), values((3, 40)), values((3, 2504))
    crow, col, x, stored = map(backend.place, (A.crow_indices(), A.col_indices(), x, stored))
    results = func.vmap(lambda *operands: OPS.spmv(crow, col, *operands, unit=backend.unit))(stored, x)
    assert_close(results, torch.stack([OPS.spmv(crow, col, *pair) for pair in zip(stored, x, strict=True)]))
    A = backend.place(A)
    assert_close(func.vmap(lambda x: mm.spmv(A, x))(x), x @ A.to_dense().T, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "op",
    [
        lambda x, marks: mm.segmented_scan(x, flags=marks, op="max"),
        lambda x, marks: mm.linear_recurrence(x, x, flags=marks, initial=x[0]),
        lambda x, marks: mm.linear_recurrence(0.5, x, flags=marks, initial=x),
        lambda x, marks: mm.segmented_reduce(x, "argmax", flags=marks, num_segments=9),
        lambda x, marks: mm.segmented_softmax(x, ids=mm.to_ids(flags=marks)),
        lambda x, marks: mm.compress(x, marks, size=3),
    ],
)
def test_vmap_over_the_segments_too(op):
    x, marks = values((4, 9, 2)), flags((4, 9), 3)
    assert_close(func.vmap(op)(x, marks), torch.stack(list(map(op, x, marks))))
    assert_close(func.vmap(op, (None, 0))(x[0], marks), torch.stack([op(x[0], row) for row in marks]))


def test_vmap_names_results_of_unequal_size():
    with pytest.raises(ValueError, match="give num_segments or size"):
        func.vmap(mm.compress)(torch.ones(2, 2), T([[0, 1], [1, 1]]))


@every_call
def test_backward_keeps_only_inputs_and_the_result(call):
    inputs, saved = leaves(call), []
    arguments = call.arguments(*inputs)
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor) or tensor, lambda t: t):
        result = call.op(*arguments, **call.keywords(*inputs))
    given = *arguments, *call.keywords(*inputs).values(), result
    allowed = {tensor.data_ptr() for tensor in given if isinstance(tensor, torch.Tensor)}
    if call.op is torch.ops.mmvram.spmm.reduce:  # it chains ops, and may keep a value for each result
        assert all(tensor.data_ptr() in allowed or tensor.numel() <= result.numel() for tensor in saved)
        return
    assert {tensor.data_ptr() for tensor in saved} <= allowed
    assert not any(isinstance(value, torch.Tensor) for value in result.grad_fn.arguments.values())


@pytest.mark.parametrize("name", ["segmented_scan", "segmented_sum", "mean", "expand", "compress", "diff"])
def test_linear_ops_keep_no_floats_so_both_may_change_in_place(name):
    (x,) = leaves(CALLS[name])
    expected = gradients(CALLS[name], [x], torch.full_like(CALLS[name](x), 2))
    copy = x.clone()
    result = CALLS[name](copy).mul_(2)
    copy.zero_()
    assert_close(torch.autograd.grad(result.sum(), x), expected)


@every_call
@pytest.mark.parametrize("dtype", [torch.bfloat16], ids=str)
def test_half_gradients_and_autocast(call, dtype):
    inputs = call.inputs(dtype)
    with torch.autocast("cpu", dtype=dtype):
        grad = torch.randn_like(call(*inputs))
        results = gradients(call, inputs, grad)
        assert call(*(tensor.float() for tensor in inputs)).dtype == torch.float32
    expected = gradients(call, [tensor.double() for tensor in inputs], grad.double())
    assert {result.dtype for result in results} == {dtype}
    assert_close(results, expected, check_dtype=False, rtol=0.03, atol=0.03)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(reentrant):
    def block(x):
        x = mm.segmented_softmax(mm.linear_recurrence(x.sigmoid(), x, flags=FLAGS), offsets=OFFSETS)
        return mm.segmented_reduce(x, "max", flags=FLAGS)

    x = values((7, 2)).requires_grad_()
    checkpoint(block, x, use_reentrant=reentrant).square().sum().backward()
    assert_close(x.grad, torch.autograd.grad(block(x).square().sum(), x)[0])


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize(
    ("op", "x", "upstream", "expected"),
    [
        (lambda x: mm.segmented_sum(x, lengths=T([2, 0]).to(x.device)), [3, 4], [5, 9], [5, 5]),
        (
            lambda x: mm.segmented_reduce(x, "mean", offsets=T([0, 2]).to(x.device)),
            [2, 4, 9],
            [1],
            [0.5, 0.5, 0],
        ),
        (lambda x: mm.segmented_reduce(x, "max", ids=T([0] * 3).to(x.device)), [7, 1, 7], [-2], [-1, 0, -1]),
        (lambda x: mm.segmented_reduce(x, "min", ids=T([0] * 3).to(x.device)), [7, NAN, 1], [2], [0, 2, 0]),
        (
            lambda x: mm.segmented_reduce(x, "prod", ids=T([0, 0, 1, 1]).to(x.device)),
            [0, 3, 0, 0],
            [1, 1],
            [3, 0, 0, 0],
        ),
        (lambda x: mm.scan(x, op="prod"), [2, 0, 3, 0], [1, 1, 1, 1], [1, 8, 0, 0]),
        (lambda x: mm.scan(x, op="max"), [1, 3, 3, 2], [1, 2, 4, 8], [1, 2, 12, 0]),
        (lambda x: mm.scan(x, op="max", exclusive=True), [1, 3, 3, 2], [1, 2, 4, 8], [2, 4, 8, 0]),
        (lambda x: mm.scan(x, op="min", exclusive=True, reverse=True), [1, 3, 2], [1, 2, 4], [0, 0, 3]),
    ],
)
def test_known_gradients(either_backend, op, x, upstream, expected, create_graph):
    x, upstream = (T(numbers, dtype=torch.float32, device=either_backend.device) for numbers in (x, upstream))
    assert gradients(op, [x], upstream, create_graph=create_graph)[0].tolist() == expected


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize(
    "op",
    [
        *(lambda x, op=op: mm.segmented_scan(x, offsets=OFFSETS, op=op) for op in ("sum", "prod", "max")),
        *(
            lambda x, r=r: mm.segmented_reduce(x, r, offsets=OFFSETS)
            for r in ("mean", "prod", "max", "logsumexp")
        ),
        *(lambda x, log=log: mm.segmented_softmax(x, offsets=OFFSETS, log=log) for log in (False, True)),
        lambda x: mm.linear_recurrence(x, x, offsets=OFFSETS, initial=2),
    ],
)
def test_a_nan_reaches_no_gradient_in_another_segment_or_outside_all(op, create_graph):
    x = T([NAN, NAN, 2, 3, 4, 5, NAN])
    upstream = torch.where(op(x).isfinite() & (op(x) != 0), 1.0, NAN)
    (grad,) = gradients(op, [x], upstream, create_graph=create_graph)
    assert grad[3:6].isfinite().all()
    assert grad[[0, 6]].tolist() == [0, 0]


@pytest.mark.parametrize("size", [None, 0, 5, 70_000])
@pytest.mark.parametrize(("shape", "dim"), [((140_000,), 0), ((9000, 9), 0), ((3, 50, 2), 1), ((40, 30), -1)])
def test_compress_returns_each_gradient_to_its_place(shape, dim, size):
    x, mask = values(shape).requires_grad_(), torch.rand(shape[dim]) < 0.3
    result = mm.compress(x, mask, dim=dim, size=size)
    grad, kept = values(result.shape[::-1]).permute(*range(x.dim())[::-1]), mask.nonzero()[:size, 0]
    expected = torch.zeros(shape).index_copy(dim, kept, grad.narrow(dim, 0, len(kept)))
    assert torch.equal(torch.autograd.grad(result, x, grad)[0], expected)


@pytest.mark.parametrize("shape", [(9000,), (700, 20)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=str)
def test_fused_backward_passes_match_the_composed_ones(either_backend, shape, dtype):
    x = either_backend.place((2 * values(shape, dtype)).round())
    given = {"offsets": either_backend.place(segments("offsets", shape[0], 200)["offsets"])}
    for op in (
        lambda x: mm.segmented_reduce(x, "max", **given),
        lambda x: mm.segmented_softmax(x, **given),
        lambda x: mm.segmented_softmax(x, **given, log=True),
    ):
        grad = torch.randn_like(op(x))
        assert_close(
            gradients(op, [x], grad), gradients(op, [x], grad, create_graph=True), atol=1e-4, rtol=2e-3
        )


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_coo, torch.sparse_csc], ids=str)
def test_spmv_differentiates_a_sparse_tensor(layout):
    dense = values((5, 4)) * flags((5, 4), 2)
    A, x, grad = dense.to_sparse(layout=layout).requires_grad_(), values(4).requires_grad_(), values(5)
    grad_A, grad_x = torch.autograd.grad(mm.spmv(A, x), (A, x), grad)
    assert_close((grad_A.to_dense(), grad_x), (grad.outer(x) * (dense != 0), dense.T @ grad))


def test_spmv_backward_takes_no_dense_matrix_and_repeats(either_backend):
    n = either_backend.size(3000, 1_000_000)
    crow, col = torch.arange(n + 1), torch.arange(n) % 7 * (n // 7)
    stored = either_backend.place(torch.full((n,), 0.3)).requires_grad_()

    def run():
        A = torch.sparse_csr_tensor(*map(either_backend.place, (crow, col)), stored, (n, n))
        x = torch.ones_like(stored, requires_grad=True)
        return torch.autograd.grad(mm.spmv(A, x).sum(), (stored, x))

    first = run()
    assert list(map(bits, first)) == list(map(bits, run()))
    assert_close(first[1].cpu(), torch.bincount(col, minlength=n) * 0.3)
    assert first[0].tolist() == [1] * n


def test_a_products_gradient_may_leave_fp32_on_the_way():
    x = T([10.0] * 40 + [0, 0])
    (grad,) = gradients(lambda x: mm.segmented_reduce(x, "prod", lengths=T([42])), [x], torch.ones(1))
    assert grad.tolist() == [0] * 42
    (grad,) = gradients(lambda x: mm.scan(x, op="prod")[-1], [T([1e30, 1e30, 1, 1e-30, 1e-30])], None)
    assert_close(grad, T([1e-30, 1e-30, 1, 1e30, 1e30]), rtol=1e-6, atol=0)


def test_an_ignored_factor_has_no_gradient():
    (grad,) = gradients(lambda a: mm.linear_recurrence(a, torch.ones(2)), [torch.ones(2)], T([torch.inf, 1]))
    assert grad.tolist() == [0, 1]


def test_integer_operands_and_results_have_no_derivative():
    x = values(7).requires_grad_()
    assert not mm.segmented_reduce(x, "argmax", flags=FLAGS).requires_grad
    assert func.jvp(lambda x: x[mm.segmented_reduce(x, "argmax", flags=FLAGS)], (x,), (x,))[1].shape == (4,)
    assert torch.autograd.grad(OPS.spmv(CROW, COL, FLAGS, x).sum(), x)[0].tolist() == [0, 1, 2, 0, 0, 0, 0]


def test_what_has_no_derivative_raises():
    x = values(7).requires_grad_()
    with pytest.raises(NotImplementedError, match="has no derivative"):
        OPS._softmax_backward(x, x, FLAGS).sum().backward()
    with pytest.raises(NotImplementedError, match="forward-mode"):
        func.jvp(lambda x: OPS._softmax_backward(x, x, FLAGS), (x,), (x,))
    with pytest.raises(ValueError, match="out cannot be used"):
        mm.scan(x, out=torch.empty(7))
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        mm.scan(forward_ad.make_dual(x.detach(), x.detach()), out=torch.empty(7))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_with_no_gradient(mode):
    x = torch.ones(3, requires_grad=True)
    with mode():
        results = mm.scan(x, out=torch.empty(3)), mm.linear_recurrence(1, x)
    assert [(result.tolist(), result.requires_grad) for result in results] == [([1, 2, 3], False)] * 2
