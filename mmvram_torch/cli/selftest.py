"""The cases of `mmvram check` and `mmvram qualify`: every op against the oracle, on any device."""

import inspect
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.timing import allowance
from mmvram_torch import reference
from mmvram_torch.samples import Call, Sample, build

SMALL = 100_003
LARGE = (1 << 24) + 4099
"""Past the length whose carries one GPU program scans."""
INTERPRETED = 4099
# A global row of the first is cut into row splits on a GPU.
_TOKENS, _INTERPRETED_TOKENS = 1000, 72
_BAND_WINDOW = 9
_ATTENTION_TOLERANCES = {torch.float64: 1e-12, torch.float32: 1e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}


class Check(NamedTuple):
    name: str
    run: Callable[[], str | None]
    """Returns what is wrong, if anything."""


def _call(
    op: str, shape: tuple[int, ...], dtype: torch.dtype, settings: dict[str, Any], device: torch.device
) -> Call:
    """Offsets and a matrix's indices are int32, and the other descriptors int64."""
    is_narrow = bool({"offsets", "block", "window"} & settings.keys())
    return build(
        Sample(op, shape, dtype, settings, "hostile", torch.int32 if is_narrow else torch.int64), device
    )


def _fault(first: Any, second: Any, expected: Any) -> str | None:
    """An op with several results has an oracle that gives an `Expected` for each."""
    if not isinstance(expected, reference.Expected):
        faults = (_fault(*parts) for parts in zip(first, second, expected, strict=True))
        return next((f"result {i}: {fault}" for i, fault in enumerate(faults) if fault is not None), None)
    if (fault := reference.mismatch(first, expected)) is not None:
        return fault
    is_repeated = torch.equal(first.view(torch.uint8), second.view(torch.uint8))
    return None if is_repeated else "two runs gave different bits"


def _first_fault(call: Callable[..., Any], expected: Any, kernels: list[dict[str, str]]) -> str | None:
    for kernel in kernels:
        if (fault := _fault(call(**kernel), call(**kernel), expected)) is not None:
            return f"unit={kernel['unit']}: {fault}" if kernel else fault
    return None


def _against_oracle(
    op: str,
    shape: tuple[int, ...],
    dtype: torch.dtype,
    options: dict[str, Any],
    device: torch.device,
    units: tuple[str, ...],
) -> str | None:
    call = _call(op, shape, dtype, options, device)
    expected = getattr(reference, op)(*call.operands, **call.keywords)
    has_units = "unit" in inspect.signature(call.function).parameters
    return _first_fault(
        call.through_mm(), expected, [{"unit": unit} for unit in units] if has_units else [{}]
    )


def _exact_against_integers(
    op: str, n: int, dtype: torch.dtype, device: torch.device, units: tuple[str, ...]
) -> str | None:
    """On whole numbers of many sizes, whose true sums fit 53 bits."""
    torch.manual_seed(0)
    x = (torch.randn(n) * torch.randint(30, (n,)).exp2()).round().to(dtype)
    offsets = _call(op, (n,), dtype, {"offsets": 100}, device).keywords["offsets"]
    sums = getattr(reference, op)(x.long(), offsets=offsets).value
    bits = 1 - round(math.log2(torch.finfo(dtype).eps))
    fractions, exponents = np.frexp(sums.astype(np.float64))
    nearest = np.ldexp(np.rint(np.ldexp(fractions, bits)), exponents - bits)
    call = partial(getattr(mm, op), x.to(device), offsets=offsets, exact=True)
    expected = reference.Expected(nearest, np.zeros(nearest.shape))
    return _first_fault(call, expected, [{"unit": unit} for unit in units])


def _pipeline_against_oracle(
    op: str, n: int, dtype: torch.dtype, options: dict[str, Any], device: torch.device, units: tuple[str, ...]
) -> str | None:
    """Floats are small whole numbers, on which even the paper's methods are exact."""
    segments = {"offsets": 20} if op == "spmv" else {"flags": 10}
    call = _call(
        f"paper.{op}", (n,), torch.float32 if dtype.is_floating_point else dtype, segments | options, device
    )
    call = call.mapped(lambda tensor: _whole(tensor).to(dtype) if tensor.is_floating_point() else tensor)
    if op == "spmv":
        expected = reference.spmv(*call.operands)
    else:
        x, flags = call.operands
        expected = (reference.segmented_sum if op == "scd" else reference.segmented_scan)(x, flags=flags)
    return _first_fault(call.through_mm(), expected, [{"unit": unit} for unit in units])


def _whole(tensor: Tensor) -> Tensor:
    """From -3 to 3, and with a mean of zero, so that running sums stay small. It changes its argument."""
    values = tensor.values() if tensor.layout == torch.sparse_csr else tensor
    values.mul_(1000).floor_().remainder_(7).sub_(3)
    return tensor


def _gradient_against_torch(
    ours: Callable[..., Tensor], plain: Callable[[Tensor], Tensor], n: int, device: torch.device
) -> str | None:
    """On segments of one length, which torch can take as rows."""
    torch.manual_seed(0)
    rows = (4 * torch.randn(n // 50, 50)).round().requires_grad_()  # rounded, so that maxima tie
    expected = plain(rows.double())
    upstream = torch.randn(expected.shape)
    lengths = torch.full((len(rows),), 50, device=device)
    (wanted,) = torch.autograd.grad(expected, rows, upstream.double())
    (got,) = torch.autograd.grad(
        ours(rows.flatten().to(device), lengths=lengths), rows, upstream.flatten().to(device)
    )
    return None if (got - wanted).abs().max() < 1e-4 else f"off by {(got - wanted).abs().max():.3g}"


_DIFFERENTIATED: dict[str, tuple[Callable[..., Tensor], Callable[[Tensor], Tensor]]] = {
    "segmented_softmax": (mm.segmented_softmax, lambda rows: rows.softmax(1)),
    "log segmented_softmax": (partial(mm.segmented_softmax, log=True), lambda rows: rows.log_softmax(1)),
    "segmented max": (partial(mm.segmented_reduce, reduce="max"), lambda rows: rows.amax(1)),
    "segmented std": (partial(mm.segmented_reduce, reduce="std"), lambda rows: rows.std(1)),
    "segmented_normalize": (mm.segmented_normalize, lambda rows: torch.layer_norm(rows, rows.shape[1:])),
}


def _product_against_oracle(
    op: str,
    tokens: int,
    dtype: torch.dtype,
    options: dict[str, Any],
    device: torch.device,
    units: tuple[str, ...],
) -> str | None:
    """On BigBird's blocks, whose global rows are long, or on a band."""
    settings = dict(options)
    settings["planned"] = not settings.pop("unplanned", False)
    if settings.pop("band", False):
        settings["window"] = _BAND_WINDOW
    return _against_oracle(op, (tokens, tokens), dtype, settings, device, units)


def _attention_against_oracle(
    tokens: int, dtype: torch.dtype, options: dict[str, Any], device: torch.device
) -> str | None:
    """The result and three gradients, with two heads that share their keys. Padding holds NaN."""
    shape, settings = (1, 2, tokens, options["width"]), {"block": options["block"], "key_heads": 1}
    q, k, v, pattern = build(Sample("sparse_attention", shape, dtype, settings)).operands
    grad = torch.randn(shape, generator=torch.Generator().manual_seed(1)).to(dtype)
    p = options.get("dropout", 0.0)
    causal = "causal" in options
    present = torch.arange(tokens) % 50 != 7 if "padding" in options else None
    allowed = pattern.to_dense().tril() if causal else pattern.to_dense()

    def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        torch.manual_seed(1)
        q = q.to(device)
        k = k.to(device)
        v = v.to(device)
        mask = None
        if present is not None:
            mask = present.to(device)
            k, v = (tensor.where(mask[:, None], torch.nan) for tensor in (k, v))
        settings: dict[str, Any] = {"is_causal": causal, "dropout_p": p, "enable_gqa": True}
        return mm.sparse_attention(q, k, v, pattern, attn_mask=mask, **settings).cpu()

    def oracle(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        identity = torch.eye(tokens, dtype=dtype)[None, None]
        weights = reference.attention(q, k, identity, allowed if present is None else allowed & present)
        if p:  # with no scores to underflow, the weights that come back as zero are the dropped ones
            parts = [attend(0 * q.detach(), k.detach(), part) for part in identity.split(v.shape[3], 3)]
            weights = weights * (torch.cat(parts, 3) != 0) / (1 - p)
        return weights @ v.double()

    def results(function: Callable[..., Tensor]) -> list[Tensor]:
        leaves = [tensor.clone().requires_grad_() for tensor in (q, k, v)]
        out = function(*leaves)
        return [out.detach(), *torch.autograd.grad(out, leaves, grad.to(out.dtype))]

    names = "the result", "q's gradient", "k's gradient", "v's gradient"
    for name, got, again, wanted in zip(
        names, results(attend), results(attend), results(oracle), strict=True
    ):
        error = (got.double() - wanted).abs().max() / wanted.abs().max()
        if not error < _ATTENTION_TOLERANCES[dtype]:
            return f"{name} is off by {error:.3g} of its largest value"
        if not torch.equal(got, again):
            return f"two runs gave different bits in {name}"
    return None


def _sparse_checks(device: torch.device, units: tuple[str, ...], small: int) -> Iterator[Check]:
    tokens = _TOKENS if small > INTERPRETED else _INTERPRETED_TOKENS
    products: list[tuple[str, torch.dtype, dict[str, Any]]] = [
        ("spmv", torch.float32, {"block": 64}),
        ("spmv", torch.float16, {"block": 16, "nonfinite": True}),
        ("spmv", torch.int32, {"band": True}),
        ("spmm", torch.float32, {"block": 64, "width": 72, "nonfinite": True}),
        ("spmm", torch.bfloat16, {"block": 32, "width": 64}),
        ("spmm", torch.float64, {"block": 16, "width": 5}),
        ("spmm", torch.float32, {"band": True, "width": 24, "unplanned": True}),
        ("sddmm", torch.float32, {"block": 64, "width": 40, "nonfinite": True}),
        ("sddmm", torch.float16, {"block": 32, "width": 64}),
        ("sddmm", torch.int32, {"band": True, "width": 5, "unplanned": True}),
    ]
    for op, dtype, options in products:
        name = _title(op if "unplanned" in options else f"planned {op}", (tokens, tokens), dtype, options)
        yield Check(name, partial(_product_against_oracle, op, tokens, dtype, options, device, units))
    attentions: list[tuple[torch.dtype, dict[str, Any]]] = [
        (torch.float16, {"block": 64, "width": 64}),
        (torch.bfloat16, {"block": 64, "width": 128, "causal": True, "dropout": 0.25}),
        (torch.float32, {"block": 64, "width": 64}),
        (torch.float32, {"block": 32, "width": 136, "causal": True}),
        (torch.float64, {"block": 16, "width": 24, "padding": True}),
    ]
    for dtype, options in attentions:
        name = _title("sparse_attention and its gradients", (tokens,), dtype, options)
        yield Check(name, partial(_attention_against_oracle, tokens, dtype, options, device))


def _past_32_bits(op: str, device: torch.device, units: tuple[str, ...]) -> str | None:
    """Ones, expanded from a single element. The scan wraps in 8 bits, so that its result takes only 4 GiB."""
    n, cut = (1 << 32) + 5, (1 << 31) + 5000
    ones = torch.ones(1, dtype=torch.int8, device=device).expand(n)
    for unit in units:
        if op == "scan":
            got = mm.scan(ones, out_dtype=torch.uint8, unit=unit)[[(1 << 31) + 6, n - 1]].tolist()
            expected = [7, 5]
        else:
            got = mm.segmented_sum(ones, offsets=torch.tensor([0, cut, n], device=device), unit=unit).tolist()
            expected = [cut, n - cut]
        if got != expected:
            return f"unit={unit}: got {got}, expected {expected}"
    return None


def _with_carries(single_pass: bool, run: Callable[..., str | None], units: tuple[str, ...]) -> str | None:
    from mmvram_kernels.gpu.runtime import tuning_file

    for unit in units:
        with tuning_file.trying(tuning_file.Setting(unit, single_pass=single_pass)):
            if (fault := run(("auto",))) is not None:
                return fault.replace("unit=auto", f"unit={unit}")
    return None


def _free_bytes(device: torch.device) -> int:
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else allowance.free_bytes()


def _title(op: str, shape: tuple[int, ...], dtype: torch.dtype, options: dict[str, Any]) -> str:
    return Sample(op, shape, dtype, options).title()


def checks(device: torch.device, units: tuple[str, ...], small: int, large: int | None) -> Iterator[Check]:
    """A row of a table is the start of a `Sample`. Without `large`, sizes stay small."""
    line = (small,)
    long_line = (large or small,)
    rows = small // 20
    cases: list[tuple[str, tuple[int, ...], torch.dtype, dict[str, Any]]] = [
        ("scan", long_line, torch.float32, {}),
        ("scan", line, torch.float16, {"reverse": True, "exclusive": True}),
        ("scan", line, torch.int8, {}),
        ("scan", (3, small // 3), torch.float64, {"dim": 1, "nonfinite": True}),
        ("segmented_scan", long_line, torch.float32, {"flags": 10}),
        ("segmented_scan", line, torch.float32, {"flags": 100, "nonfinite": True}),
        ("segmented_scan", line, torch.int64, {"offsets": 3, "reverse": True}),
        ("segmented_scan", (rows, 48), torch.bfloat16, {"ids": 30, "exclusive": True}),
        ("segmented_sum", long_line, torch.float32, {"offsets": 10}),
        ("segmented_sum", line, torch.float32, {"offsets": 2, "nonfinite": True}),
        ("segmented_sum", line, torch.int32, {"flags": 1000}),
        ("segmented_sum", line, torch.complex64, {"ids": 100}),
        ("segmented_sum", (rows, 64), torch.float16, {"lengths": 20}),
        ("scan", line, torch.float32, {"op": "prod", "reverse": True}),
        ("segmented_scan", long_line, torch.float32, {"op": "max", "flags": 100, "nonfinite": True}),
        ("segmented_reduce", (rows, 64), torch.float16, {"reduce": "mean", "ids": 20}),
        ("segmented_reduce", long_line, torch.float32, {"reduce": "argmin", "flags": 10}),
        ("segmented_reduce", line, torch.float32, {"reduce": "logsumexp", "offsets": 5, "nonfinite": True}),
        ("segmented_softmax", long_line, torch.float32, {"offsets": 10}),
        ("segmented_softmax", (rows, 8), torch.bfloat16, {"ids": 10, "log": True}),
        ("segmented_reduce", (rows, 24), torch.float32, {"reduce": "var", "offsets": 5, "gather": 50}),
        ("segmented_normalize", (rows, 64), torch.bfloat16, {"offsets": 10}),
        ("segmented_expand", (rows, 64), torch.float32, {"offsets": 10}),
        ("segmented_sum", (rows, 64), torch.float32, {"offsets": 10, "gather": 50, "weights": 1}),
        ("segmented_sum", (rows, 4, 9), torch.bfloat16, {"index": 10, "weights": 2}),
        ("segmented_sum", line, torch.int32, {"flags": 100, "gather": 50, "weights": 1}),
        ("segmented_sum", (3, rows, 5), torch.float64, {"lengths": 20, "dim": 1, "gather": 50, "weights": 3}),
        ("segmented_reduce", (rows, 24), torch.float16, {"reduce": "mean", "offsets": 2, "gather": 5}),
        ("segmented_reduce", (rows, 40), torch.float32, {"reduce": "argmax", "index": 10, "gather": 50}),
        (
            "segmented_reduce",
            (rows, 3),
            torch.float32,
            {"reduce": "min", "ids": 5, "gather": 50, "nonfinite": True},
        ),
        ("segmented_expand", (rows, 64), torch.bfloat16, {"lengths": 10, "weights": 1}),
        ("segmented_expand", (rows, 4, 9), torch.float32, {"index": 10, "weights": 2, "nonfinite": True}),
        ("segmented_dot", (rows, 72), torch.float32, {"offsets": 10, "nonfinite": True}),
        ("segmented_dot", (rows, 4, 16), torch.bfloat16, {"index": 10, "gather": 50}),
        ("segmented_dot", (rows, 5), torch.int16, {"flags": 100, "gather": 50}),
        ("segmented_conv", (rows, 80), torch.bfloat16, {"offsets": 10, "taps": 4, "biased": True}),
        ("segmented_conv", (2, rows, 5), torch.float32, {"ids": 5, "taps": 7, "dim": 1, "nonfinite": True}),
        ("linear_recurrence", line, torch.float32, {"flags": 100, "reverse": True}),
        ("linear_recurrence", (rows, 24), torch.complex64, {}),
        ("compress", long_line, torch.float32, {}),
        ("compress", (rows, 20), torch.int16, {"size": rows // 5}),
        ("diff", long_line, torch.float32, {}),
        ("diff", line, torch.int32, {}),
        ("revert", long_line, torch.int32, {}),
        ("group", long_line, torch.int32, {"index": 1000}),
        ("segmented_sum", (rows, 64), torch.float32, {"index": 10}),
        ("segmented_scan", line, torch.float32, {"index": 100, "reverse": True}),
        ("split", (rows, 8), torch.float16, {}),
        ("sort", line, torch.float32, {"nonfinite": True}),
        ("sort", line, torch.bfloat16, {"offsets": 10, "descending": True}),
        ("topk", (4, small // 4), torch.float32, {"k": 50, "dim": 1}),
        ("topk", line, torch.int16, {"k": 3, "flags": 1000}),
        ("top_p", (4, small // 4), torch.float32, {"p": 0.9}),
        ("sample", (4, small // 4), torch.float32, {"temperature": 0.8, "top_p": 0.9}),
        ("sample", (4, small // 4), torch.float32, {"top_k": 50, "min_p": 0.01}),
        ("spmv", long_line, torch.float32, {"offsets": 20}),
        ("spmv", line, torch.complex64, {"offsets": 5}),
    ]
    for op, shape, dtype, options in cases:
        name = _title(op, shape, dtype, options)
        yield Check(name, partial(_against_oracle, op, shape, dtype, options, device, units))
    for op, dtype in (("segmented_scan", torch.float32), ("segmented_sum", torch.bfloat16)):
        name = _title(f"exact {op}", line, dtype, {})
        yield Check(name, partial(_exact_against_integers, op, small, dtype, device, units))
    if units != ("auto",):  # the Triton kernels
        line_scans: list[tuple[str, torch.dtype, dict[str, Any]]] = [
            ("scan", torch.float32, {}),
            ("segmented_scan", torch.float32, {"flags": 1000, "nonfinite": True}),
            ("segmented_scan", torch.int64, {"offsets": 100, "reverse": True}),
        ]
        for op, dtype, options in line_scans:
            run = partial(_against_oracle, op, long_line, dtype, options, device)
            for scheme in ("single-pass", "three-launch"):
                title = _title(f"{scheme} {op}", long_line, dtype, options)
                yield Check(title, partial(_with_carries, scheme == "single-pass", run, units))
    yield from _sparse_checks(device, units, small)
    for name, pair in _DIFFERENTIATED.items():
        yield Check(f"gradient of {name}", partial(_gradient_against_torch, *pair, small, device))
    pipelines: list[tuple[str, int, torch.dtype, dict[str, Any]]] = [
        ("scd", large or small, torch.float16, {}),
        ("sscr", small, torch.int8, {}),
        ("block_segmented_scan", small, torch.float16, {"variant": "simple"}),
        ("block_segmented_scan", small, torch.int8, {"variant": "vector", "s": 32}),
        ("block_segmented_scan", small, torch.int64, {"variant": "circuit", "s": 16}),
        ("spmv", small, torch.float32, {}),
    ]
    for op, n, dtype, options in pipelines:
        name = _title(f"paper.{op}", (n,), dtype, options)
        yield Check(name, partial(_pipeline_against_oracle, op, n, dtype, options, device, units))
    if large:
        for op in ("segmented_sum", "scan") if _free_bytes(device) > 8 << 30 else ("segmented_sum",):
            yield Check(f"{op} of 2**32 + 5 ones", partial(_past_32_bits, op, device, units))
