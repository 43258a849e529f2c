"""`torch.ops.mmvram` as PyTorch sees it."""

import doctest

import pytest
import torch
from torch.autograd import forward_ad

import mmvram_torch as mm
from support import flags, values

T = torch.tensor
_SEGMENTS = "Tensor? flags=None, Tensor? offsets=None, Tensor? lengths=None, Tensor? ids=None"
_KERNEL = 'str unit="auto", int? s=None'
_SCAN = f'str op="sum", bool exclusive=False, bool reverse=False, ScalarType? out_dtype=None, {_KERNEL}'
_PRODUCT = 'Tensor x, int? s=None, *, ScalarType? out_dtype=None, str unit="auto"'
_PIPELINE = f"ScalarType? out_dtype=None, {_KERNEL}"

# Programs are written against these. Add to them; never change one.
SCHEMAS = {
    "scan": f"Tensor x, int dim=0, *, {_SCAN}",
    "segmented_scan": f"Tensor x, {_SEGMENTS}, *, int dim=0, {_SCAN}",
    "segmented_sum": f"Tensor x, {_SEGMENTS}, *, SymInt? num_segments=None, int dim=0, "
    f"ScalarType? out_dtype=None, {_KERNEL}",
    "spmv": f"Tensor crow, Tensor col, Tensor values, Tensor x, *, ScalarType? out_dtype=None, {_KERNEL}",
    "compress": f"Tensor x, Tensor mask, *, int dim=0, SymInt? size=None, {_KERNEL}",
    "diff": f"Tensor x, int dim=0, *, {_KERNEL}",
    "revert": "Tensor x_hat, Tensor f_hat, Tensor w",
    "paper_tile_scan": _PRODUCT,
    "paper_tile_diff": _PRODUCT,
    "paper_carry_add": _PRODUCT,
    "paper_revspec": 'Tensor x_bar, Tensor f_bar, int? s=None, *, str variant="vector"',
    "paper_diff_fix": "Tensor differences, Tensor x, int? s=None",
    "paper_update_first_segment": "Tensor z, Tensor flags, int? s=None",
    "paper_compress_gather": "Tensor x, Tensor mask_hat, *, SymInt? size=None",
    "paper_csr_gather": "Tensor values, Tensor col, Tensor x, *, ScalarType? out_dtype=None",
    "paper_gather_spmv": "Tensor z_hat, Tensor crow",
    "paper_scan": f"Tensor x, *, {_PIPELINE}",
    "paper_diff": f"Tensor x, *, {_PIPELINE}",
    "paper_compress": f"Tensor x, Tensor mask, *, SymInt? size=None, {_KERNEL}",
    "paper_scd": f"Tensor x, Tensor flags, *, {_PIPELINE}",
    "paper_sscr": f"Tensor x, Tensor flags, *, {_PIPELINE}",
    "paper_block_segmented_scan": f'Tensor x, Tensor flags, *, {_PIPELINE}, str variant="vector"',
    "paper_spmv": f"Tensor crow, Tensor col, Tensor values, Tensor x, *, {_PIPELINE}",
}
WITH_OUT = ["scan", "segmented_scan", "segmented_sum", "spmv"]

CALLS = {
    "scan": lambda x: ((x,), {"reverse": True}),
    "segmented_scan": lambda x: ((x, None, T([0, 1, 4])), {}),
    "segmented_sum": lambda x: ((x, T([1, 0, 1, 0])), {}),
    "spmv": lambda x: ((T([0, 1, 4]), T([0, 1, 2, 3]), torch.ones(4), x), {}),
    "compress": lambda x: ((x, T([1, 0, 1, 0])), {}),
    "diff": lambda x: ((x,), {}),
    "revert": lambda x: ((x, T([1, 1, 2, 2]), torch.ones(2)), {}),
}
CALLS |= {
    **dict.fromkeys(
        ("paper_tile_scan", "paper_tile_diff", "paper_carry_add", "paper_scan", "paper_diff"), CALLS["diff"]
    ),
    **dict.fromkeys(
        (
            "paper_update_first_segment",
            "paper_compress",
            "paper_scd",
            "paper_sscr",
            "paper_block_segmented_scan",
        ),
        CALLS["compress"],
    ),
    **dict.fromkeys(("paper_revspec", "paper_compress_gather"), lambda x: ((x, T([1, 1, 2, 2])), {})),
    "paper_diff_fix": lambda x: ((x, torch.ones(4), 16), {}),
    "paper_csr_gather": lambda x: ((torch.ones(2), T([3, 0]), x), {}),
    "paper_gather_spmv": lambda x: ((x, T([0, 0, 4])), {}),
    "paper_spmv": CALLS["spmv"],
}


def call(op, x):
    args, kwargs = CALLS[op](x)
    return getattr(torch.ops.mmvram, op)(*args, **kwargs)


def test_every_public_schema_is_pinned():
    registered = {
        str(schema) for schema in torch._C._jit_get_all_schemas() if schema.name.startswith("mmvram::")
    }
    pinned = {f"mmvram::{op}({arguments}) -> Tensor" for op, arguments in SCHEMAS.items()}
    pinned |= {f"mmvram::{op}.out({SCHEMAS[op]}, Tensor(a!) out) -> Tensor(a!)" for op in WITH_OUT}
    assert {schema for schema in registered if not schema.startswith("mmvram::_")} == pinned


@pytest.mark.parametrize("op", CALLS)
def test_opcheck(op):
    results = torch.library.opcheck(getattr(torch.ops.mmvram, op).default, *CALLS[op](values(4)))
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("op", CALLS)
def test_derivatives_raise_rather_than_vanish(op):
    x = values(4).requires_grad_()
    result = call(op, x)
    assert torch.equal(result, call(op, x.detach()))
    with pytest.raises(NotImplementedError, match="no derivative"):
        result.sum().backward()
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        call(op, forward_ad.make_dual(x.detach(), x.detach()))
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(lambda x: call(op, x), (x.detach(),), (x.detach(),))


def test_grad_modes():
    x = torch.ones(3, requires_grad=True)
    with pytest.raises(ValueError, match="out cannot be used"):
        mm.scan(x, out=torch.empty(3))
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert mm.scan(x, out=torch.empty(3)).tolist() == mm.scan(x).tolist() == [1, 2, 3]


def test_meta_tensors():
    x, mask = (
        torch.empty(5, 3, dtype=torch.int8, device="meta"),
        torch.empty(5, dtype=torch.bool, device="meta"),
    )
    result = mm.segmented_sum(x, flags=mask, num_segments=2)
    assert (result.shape, result.dtype, result.is_meta) == ((2, 3), torch.int64, True)
    with pytest.raises(ValueError, match="size is needed for meta tensors"):
        mm.compress(x, mask)
    assert mm.paper.sscr(x, mask).dtype == torch.int32
    with pytest.raises(ValueError, match="x must not be a meta tensor"):
        mm.paper.scd(x, mask)


def test_compiled_code_traces_the_ops_once():
    def model(x, marks, offsets):
        out = mm.segmented_scan(x, flags=marks, out=torch.empty_like(x))
        out = mm.paper.tile_scan(mm.paper.sscr(out, marks), 16)
        return mm.segmented_sum(mm.diff(mm.scan(out)), offsets=offsets), mm.compress(x, marks, size=3)

    compiled = torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=True)
    for n, stance in ((9, "default"), (30, "fail_on_recompile")):
        inputs = values(n), flags(n, 3), torch.arange(0, n, 2)
        with torch.compiler.set_stance(stance):
            torch.testing.assert_close(compiled(*inputs), model(*inputs), rtol=0, atol=0)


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
    above_the_ops = "api.py", "arguments.py", "test_torch_ops.py"
    assert not [code for code in traced if not code.co_filename.endswith(above_the_ops)]


def test_out_in_compiled_code():
    x, marks = torch.ones(3), T([1, 0, 1])
    summed = torch.compile(
        lambda out: mm.segmented_sum(x, flags=marks, out=out), backend="aot_eager", fullgraph=True
    )
    assert summed(torch.empty(2)).tolist() == [2, 1]
    with pytest.raises(ValueError, match="out must not overlap x"):
        torch.compile(lambda: mm.scan(x, out=x), backend="eager")()


def test_the_default_device_and_dtype_do_not_matter():
    x, ids = torch.ones(100_000), torch.zeros(100_000, dtype=torch.int64)
    with torch.device("meta"):
        assert mm.segmented_sum(x, ids=ids).tolist() == [100_000]


@pytest.mark.parametrize(("module", "functions"), [(mm.api, 7), (mm.paper, len(mm.paper.__all__))])
def test_docstring_examples(module, functions):
    failed, attempted = doctest.testmod(module)
    assert attempted >= functions
    assert failed == 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("unit", ["mmu", "vector"])
def test_calls_of_known_size_can_be_captured_in_a_cuda_graph(unit):
    x, marks, lengths = values(10_000).cuda(), flags(10_000, 9).cuda(), torch.full((100,), 100, device="cuda")

    def model():
        return (
            mm.segmented_scan(x, lengths=lengths, unit=unit),
            mm.segmented_sum(x, flags=marks, num_segments=5000, unit=unit),
            mm.compress(mm.diff(x, unit=unit), marks, size=99, unit=unit),
            mm.paper.sscr(x, marks, unit=unit),
            mm.paper.block_segmented_scan(x, marks, unit=unit),
        )

    model()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        captured = model()
    x.normal_()
    graph.replay()
    torch.testing.assert_close(captured, model(), rtol=0, atol=0)
