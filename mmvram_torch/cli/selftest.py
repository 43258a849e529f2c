"""The cases of `mmvram check` and `mmvram qualify`: every op against the oracle, on any device."""

import inspect
import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch import reference

SMALL = 100_003
LARGE = (1 << 24) + 4099
"""Past the length whose carries one GPU program scans."""
INTERPRETED = 4099
# A global row of the first is cut into row splits on a GPU.
_TOKENS, _INTERPRETED_TOKENS = 1000, 72
_ATTENTION_TOLERANCES = {torch.float64: 1e-12, torch.float32: 1e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}


class Check(NamedTuple):
    name: str
    run: Callable[[], str | None]
    """Returns what is wrong, if anything."""


def _data(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    if dtype.is_floating_point or dtype.is_complex:  # a positive mean, so that rounding errors add up
        return (torch.randn(shape, dtype=dtype) + 0.5) / 4
    return torch.randint(torch.iinfo(dtype).min, torch.iinfo(dtype).max, shape, dtype=dtype)


def _segments(kind: str, n: int, mean_length: int) -> Tensor:
    flags = torch.rand(n) < 1 / mean_length
    flags[n // 2 : 3 * n // 4] = False  # one giant segment
    if kind == "flags":
        return flags
    ids = (flags * torch.randint(1, 3, (n,))).cumsum(0)  # skipping an id leaves an empty segment
    offsets = torch.from_numpy(reference.to_offsets(ids=ids))
    return {"ids": ids, "offsets": offsets.int(), "lengths": offsets.diff()}[kind]


def _matrix(crow: Tensor, values: Tensor) -> Tensor:
    columns = len(values) // 3 + 1
    col = torch.randint(columns, values.shape, dtype=torch.int32)
    return torch.sparse_csr_tensor(crow, col, values, (len(crow) - 1, columns), check_invariants=False)


def _arguments(
    op: str, shape: tuple[int, ...], dtype: torch.dtype, options: dict[str, Any]
) -> tuple[list[Tensor], dict[str, Any]]:
    x, options = _data(shape, dtype), dict(options)
    n = shape[options.get("dim", 0)]
    if options.pop("nonfinite", False):
        x.view(-1)[n // 5], x.view(-1)[n // 3] = torch.inf, torch.nan
    for kind in {"flags", "offsets", "lengths", "ids"} & options.keys():
        options[kind] = _segments(kind, n, options[kind])
    if "index" in options:
        options["index"] = torch.randint(-1, max(n // options["index"], 1), (n,))
    if op == "group":
        return [options.pop("index").to(dtype)], options
    if "prod" in options.values():
        x = 1 + x / 1024 - 1 / 8192  # so that long products stay in range
    if op == "segmented_expand":
        return [x[: len(options["offsets"]) - 1]], options
    if op == "linear_recurrence":
        return [x.cos() / x.cos().abs().max(), x], options
    if op in ("compress", "split"):
        return [x, _segments("flags", n, 3)], options
    if op == "revert":
        f_hat = _segments("flags", n, 10).cumsum(0)
        return [x, f_hat, _data((int(f_hat[-1]),), dtype)], options
    if op == "spmv":
        A = _matrix(options.pop("offsets"), x)
        return [A, _data((A.shape[1],), dtype)], options
    return [x], options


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
    torch.manual_seed(0)
    tensors, options = _arguments(op, shape, dtype, options)
    expected = getattr(reference, op)(*tensors, **options)
    placed = {
        name: value.to(device) if isinstance(value, Tensor) else value for name, value in options.items()
    }
    has_units = "unit" in inspect.signature(getattr(mm, op)).parameters
    call = partial(getattr(mm, op), *(tensor.to(device) for tensor in tensors), **placed)
    return _first_fault(call, expected, [{"unit": unit} for unit in units] if has_units else [{}])


def _exact_against_integers(
    op: str, n: int, dtype: torch.dtype, device: torch.device, units: tuple[str, ...]
) -> str | None:
    """On whole numbers of many sizes, whose true sums fit 53 bits."""
    torch.manual_seed(0)
    x = (torch.randn(n) * torch.randint(30, (n,)).exp2()).round().to(dtype)
    offsets = _segments("offsets", n, 100)
    sums = getattr(reference, op)(x.long(), offsets=offsets).value
    bits = 1 - round(math.log2(torch.finfo(dtype).eps))
    fractions, exponents = np.frexp(sums.astype(np.float64))
    nearest = np.ldexp(np.rint(np.ldexp(fractions, bits)), exponents - bits)
    call = partial(getattr(mm, op), x.to(device), offsets=offsets.to(device), exact=True)
    expected = reference.Expected(nearest, np.zeros(nearest.shape))
    return _first_fault(call, expected, [{"unit": unit} for unit in units])


def _pipeline_against_oracle(
    op: str, n: int, dtype: torch.dtype, options: dict[str, Any], device: torch.device, units: tuple[str, ...]
) -> str | None:
    """Floats are small whole numbers, on which even the paper's methods are exact."""
    torch.manual_seed(0)
    x = torch.randint(-3, 4, (n,)).to(dtype) if dtype.is_floating_point else _data((n,), dtype)
    if op == "spmv":
        A = _matrix(_segments("offsets", n, 20), x)
        tensors = A, x[: A.shape[1]]
        expected = reference.spmv(*tensors)
    else:
        tensors = x, _segments("flags", n, 10)
        expected = (reference.segmented_sum if op == "scd" else reference.segmented_scan)(x, flags=tensors[1])
    call = partial(getattr(mm.paper, op), *(tensor.to(device) for tensor in tensors), **options)
    return _first_fault(call, expected, [{"unit": unit} for unit in units])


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
}


def _blocks(tokens: int, side: int) -> mm.patterns.Pattern:
    return mm.patterns.bigbird(tokens, side, random_blocks=1, global_blocks=1)


def _product_against_oracle(
    op: str,
    tokens: int,
    dtype: torch.dtype,
    options: dict[str, Any],
    device: torch.device,
    units: tuple[str, ...],
) -> str | None:
    """On BigBird's blocks, whose global rows are long, or on a band."""
    torch.manual_seed(0)
    pattern = (
        mm.patterns.sliding_window(tokens, 9) if options.get("band") else _blocks(tokens, options["block"])
    )
    A = pattern.to_csr()
    A = torch.sparse_csr_tensor(
        A.crow_indices(), A.col_indices(), _data((pattern.nnz,), dtype), A.shape, check_invariants=False
    )
    shape = (tokens, options["width"]) if "width" in options else (tokens,)
    dense = [_data(shape, dtype) for _ in range(2 if op == "sddmm" else 1)]
    if options.get("nonfinite"):
        dense[-1].view(-1)[tokens // 2] = torch.inf
    placed = A.to(device) if options.get("unplanned") else mm.SparseMatrix(A.to(device))
    call = partial(getattr(mm, op), placed, *(tensor.to(device) for tensor in dense))
    return _first_fault(call, getattr(reference, op)(A, *dense), [{"unit": unit} for unit in units])


def _attention_against_oracle(
    tokens: int, dtype: torch.dtype, options: dict[str, Any], device: torch.device
) -> str | None:
    """The result and three gradients, with two heads that share their keys. Padding holds NaN."""
    torch.manual_seed(0)
    pattern = _blocks(tokens, options["block"])
    p = options.get("dropout", 0.0)
    causal = "causal" in options
    q, k, v, grad = (torch.randn(1, heads, tokens, options["width"]).to(dtype) for heads in (2, 1, 1, 2))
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
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    known = "SC_AVPHYS_PAGES" in getattr(os, "sysconf_names", ())
    return os.sysconf("SC_AVPHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else 0


def _title(op: str, shape: tuple[int, ...], dtype: torch.dtype, options: dict[str, Any]) -> str:
    details = (name if value is True else f"{name}={value}" for name, value in options.items())
    return " ".join([op, str(dtype).removeprefix("torch."), str(list(shape)), *details])


def checks(device: torch.device, units: tuple[str, ...], small: int, large: int | None) -> Iterator[Check]:
    """A number beside a descriptor's name is the mean segment length. Without `large`, sizes stay small."""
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
        ("segmented_expand", (rows, 64), torch.float32, {"offsets": 10}),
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
