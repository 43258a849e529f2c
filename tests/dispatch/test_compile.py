"""`torch.compile` and `torch.export`."""

import io
import shutil

import pytest
import torch
from torch.testing import assert_close

import mmvram_torch as mm
from support import flags, values

T = torch.tensor
needs_a_compiler = pytest.mark.skipif(shutil.which("g++") is None, reason="Inductor needs a C++ compiler")


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def core(x, w, offsets, marks, col):
    """x is [n, 3], and w has a row for each segment."""
    y = mm.segmented_softmax(mm.segmented_scan(x, flags=marks), offsets=offsets)
    y = mm.linear_recurrence(
        0.9, y + mm.segmented_expand(w, offsets=offsets, size=x.shape[0]), offsets=offsets
    )
    pooled = mm.segmented_reduce(y, "max", offsets=offsets, empty=0) + mm.segmented_sum(y, offsets=offsets)
    return pooled, torch.ops.mmvram.spmv(offsets, col, x[:, 0], x[:, 1])


def rest(x, w, offsets, marks, col):
    ids, m = mm.to_ids(offsets=offsets, size=x.shape[0]), w.shape[0]
    y = mm.linear_recurrence(x.tanh(), mm.diff(x, 0), ids=ids, initial=w, reverse=True)
    y = mm.segmented_scan(y, ids=ids, op="prod", exclusive=True) + mm.scan(y, op="max")
    y = mm.paper.tile_scan(mm.paper.sscr(y, marks), 16) * mm.segment_positions(ids=ids)[:, None]
    pooled = [
        mm.segmented_reduce(y.sin(), name, ids=ids, num_segments=m) for name in ("mean", "prod", "logsumexp")
    ]
    return *pooled, mm.compress(y, marks, size=m)


def sized_by_values(x, w, offsets, marks, col):
    means, kept = mm.segmented_reduce(x, "mean", flags=marks), mm.compress(x, marks).tanh()
    x = x + mm.linear_recurrence(0.5, x, flags=marks, initial=means)
    x = x + (mm.linear_recurrence(kept, kept) + mm.scan(kept, op="prod") + mm.scan(kept, op="max")).sum(0)
    return (
        mm.segmented_expand(means, flags=marks),
        mm.compress(x, marks).sum(0),
        mm.segmented_expand(w, offsets=offsets),
    )


def inputs_for(n, m):
    offsets = torch.cat([torch.arange(m) * (n // m), T([n])])
    x, w = (values((rows, 3)).requires_grad_() for rows in (n, m))
    return x, w, offsets, flags(n, 3), torch.randint(n, (n,))


def with_gradients(model, inputs):
    results = model(*inputs)
    return results, torch.autograd.grad(sum(result.square().sum() for result in results), inputs[:2])


@pytest.mark.parametrize(
    ("model", "backend"),
    [
        pytest.param(core, "inductor", marks=needs_a_compiler),
        (rest, "aot_eager"),
        (sized_by_values, "aot_eager"),
        *(pytest.param(model, "inductor", marks=pytest.mark.exhaustive) for model in (rest, sized_by_values)),
    ],
)
def test_one_graph_serves_every_size_forward_and_backward(model, backend):
    compiled = torch.compile(model, backend=backend, fullgraph=True, dynamic=True)
    for n, m, stance in ((23, 5, "default"), (61, 9, "fail_on_recompile"), (40, 7, "fail_on_recompile")):
        inputs = inputs_for(n, m)
        with torch.compiler.set_stance(stance):
            assert_close(
                with_gradients(compiled, inputs), with_gradients(model, inputs), rtol=1e-4, atol=1e-4
            )


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
@pytest.mark.parametrize("transform", ["jvp", "dual", "grad", "vmap"])
def test_transforms_inside_compiled_code(transform, backend):
    def op(x):
        return mm.scan(x.sin(), op="prod")

    def dual(x):
        with torch.autograd.forward_ad.dual_level():
            return torch.autograd.forward_ad.unpack_dual(
                op(torch.autograd.forward_ad.make_dual(x, x + 1))
            ).tangent

    run = {
        "jvp": lambda x: torch.func.jvp(op, (x,), (x + 1,)),
        "dual": dual,
        "grad": torch.func.grad(lambda x: op(x).sum()),
        "vmap": torch.func.vmap(op),
    }[transform]
    x = values((4, 5))
    assert_close(torch.compile(run, backend=backend, fullgraph=True)(x), run(x))


@pytest.mark.parametrize("model", [core, rest])
def test_an_exported_program_takes_other_sizes_after_saving(model):
    class Model(torch.nn.Module):
        def forward(self, *inputs):
            return model(*inputs)

    dynamic = (({0: torch.export.Dim.DYNAMIC},) * 5,)
    file = io.BytesIO()
    torch.export.save(torch.export.export(Model(), inputs_for(23, 5), dynamic_shapes=dynamic), file)
    inputs = inputs_for(61, 9)
    assert_close(with_gradients(torch.export.load(file).module(), inputs), with_gradients(model, inputs))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_graph_break_does_not_compile_the_launchers(backend, mode):
    x, marks, A = map(backend.place, (values(6), T([1, 0, 1, 1, 0, 0]), torch.eye(6).to_sparse_csr()))
    traced = []

    def model():
        return mm.compress(x, marks).sum() + mm.segmented_sum(x, flags=marks).sum() + mm.spmv(A, x)

    torch.compiler.reset()
    with mode(), torch._dynamo.convert_frame.register_bytecode_hook(lambda code, _: traced.append(code)):
        assert torch.equal(torch.compile(model, backend="eager")(), model())
    assert traced
    above_the_ops = "api.py", "arguments.py", "nested.py", "test_compile.py"
    assert not [code for code in traced if not code.co_filename.endswith(above_the_ops)]


def test_out_in_compiled_code():
    x, marks = torch.ones(3), T([1, 0, 1])
    summed = torch.compile(
        lambda out: mm.segmented_sum(x, flags=marks, out=out), backend="aot_eager", fullgraph=True
    )
    assert summed(torch.empty(2)).tolist() == [2, 1]
    with pytest.raises(ValueError, match="out must not overlap x"):
        torch.compile(lambda: mm.scan(x, out=x), backend="eager")()


def test_numbers_and_batched_flags_make_no_further_graph():
    def model(x, marks, discount):
        scans = torch.func.vmap(lambda row, own: mm.segmented_scan(row, flags=own))(x, marks)
        return mm.linear_recurrence(discount, scans, dim=1, initial=1 / x.shape[1])

    compiled = torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=True)
    for n, discount, stance in ((8, 0.9, "default"), (11, 0.95, "fail_on_recompile")):
        inputs = values((3, n)), flags((3, n), 3), discount
        with torch.compiler.set_stance(stance):
            assert_close(compiled(*inputs), model(*inputs))


def test_many_public_functions_compile_directly():
    x = values(5)
    for function in (mm.scan, mm.diff, mm.paper.scan, mm.paper.diff, mm.paper.tile_scan):
        for dtype in (torch.float32, torch.float64):
            assert_close(
                torch.compile(function, backend="eager", fullgraph=True)(x.to(dtype)), function(x.to(dtype))
            )


def test_compiled_code_fills_out():
    def model(x, marks):
        return mm.segmented_scan(x, flags=marks, op="max", out=torch.empty_like(x))

    x = T([False, True, False, False])
    assert torch.compile(model, backend="aot_eager", fullgraph=True)(x, T([0, 0, 0, 1])).tolist() == [
        0,
        1,
        1,
        0,
    ]
