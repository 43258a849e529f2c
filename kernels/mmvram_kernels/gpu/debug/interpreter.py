"""Runs the same kernels on CPU tensors in Triton's interpreter. This file depends on Triton's internals.

The stock interpreter needs TRITON_INTERPRET set before any import, and passes kernels that a GPU would fail.
This driver patches Triton only while a launch runs. It checks every access against the launch's tensors,
keeps assertions, can run programs in any order, and models what tensor cores and parallel sums do to numbers.
"""

import contextlib
import dataclasses
import functools
import inspect
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
import triton.compiler.code_generator  # noqa: F401  (imported during a launch, it would keep the patched builtins)
import triton.language as tl
from triton.runtime import interpreter as stock
from triton.runtime.jit import JITFunction

from mmvram_kernels.gpu.debug import interpreter_memos
from mmvram_kernels.gpu.runtime.launch import Launch
from mmvram_kernels.gpu.scan import single_pass

program_order: Callable[[int], Iterable[int]] = range
"""Replace it to run a launch's programs in another order."""


class Access(NamedTuple):
    """One load, store or atomic operation on global memory."""

    launch: Launch
    program: int
    writes: bool
    addresses: np.ndarray
    item_size: int


observer: Callable[[Access], None] | None = None
"""Set it to see each access to global memory before it happens. It may let other programs run meanwhile."""


def run_programs(run_one: Callable[[int], None], count: int) -> None:
    """Replace it to interleave a launch's programs."""
    for program in program_order(count):
        run_one(program)


_lock = threading.Lock()
_builder = stock.interpreter_builder
_OPERATORS = (
    "__add__",
    "__sub__",
    "__mul__",
    "__floordiv__",
    "__lshift__",
    "__lt__",
    "__le__",
    "__gt__",
    "__ge__",
)
_INT32 = np.iinfo(np.int32)


class OutOfBoundsError(AssertionError):
    """A kernel touched memory outside its arguments, which is a bug in the kernel."""


class DeviceAssertionError(RuntimeError):
    """What a GPU reports as a device-side assertion."""


def run(launch: Launch) -> None:
    """Runs all of a launch's programs, and then raises the first assertion that failed, if any."""
    function = launch.kernel.fn
    failures: list[str] = []
    with _lock, _patched(launch, failures), np.errstate(all="ignore"):
        parameters = inspect.signature(function).parameters.values()
        arguments = [
            _argument(value, p.annotation) for value, p in zip(launch.arguments, parameters, strict=True)
        ]
        _builder.set_grid_dim(launch.programs, 1, 1)

        def run_one(program: int) -> None:
            _builder.set_grid_idx(program, 0, 0)
            _rewritten(function)(*arguments)

        run_programs(run_one, launch.programs)
    if failures:  # only now, to show that the kernel stayed in bounds regardless
        raise DeviceAssertionError(failures[0])


@functools.cache
def _rewritten(function: Callable[..., Any]) -> Callable[..., Any]:
    return stock.FunctionRewriter(function).rewrite_ast()


def _argument(value: Any, annotation: Any = None) -> Any:
    if annotation is tl.constexpr or value is None:
        return value
    if isinstance(value, tuple):
        return type(value)(*map(_argument, value))
    if isinstance(value, int):
        wide = annotation is tl.int64 or not _INT32.min <= value <= _INT32.max
        kind = tl.int64 if wide else tl.int32
        return tl.tensor(stock.TensorHandle(np.array([value], np.int64 if wide else np.int32), kind), kind)
    return stock._implicit_cvt(value)


def _extents(value: Any) -> Iterator[tuple[int, int]]:
    """Each tensor's first and last byte."""
    if isinstance(value, tuple):
        for item in value:
            yield from _extents(item)
    elif isinstance(value, torch.Tensor) and value.numel():
        reach = sum((size - 1) * stride for size, stride in zip(value.shape, value.stride(), strict=True))
        yield value.data_ptr(), value.data_ptr() + (reach + 1) * value.element_size() - 1


@contextlib.contextmanager
def _patched(launch: Launch, failures: list[str]) -> Iterator[None]:
    """Puts Triton in its interpreting mode, with our checks. Failed assertions are added to `failures`."""
    extents = list(_extents(launch.arguments))
    atomic = _builder.create_atomic_rmw
    load = _builder.create_masked_load
    store = _builder.create_masked_store
    cast = _builder.cast_impl
    gather = _builder.create_gather

    def check(pointers: Any, mask: Any, writes: bool) -> None:
        program = _builder.grid_idx[0]
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape)]
        if addresses.size:
            size = max(pointers.get_element_ty().primitive_bitwidth // 8, 1)
            low = int(addresses.min())
            high = int(addresses.max()) + size - 1
            if not any(first <= low and high <= last for first, last in extents):
                raise OutOfBoundsError(f"program {program} touched {low:#x} to {high:#x}")
            if observer is not None:
                observer(Access(launch, program, writes, addresses, size))
                _builder.set_grid_idx(program, 0, 0)

    def checked_load(pointers: Any, mask: Any, other: Any, *options: Any) -> Any:
        check(pointers, mask, writes=False)
        if other is None and mask.data.size > 1 and not mask.data.all():  # a lone zero arrives as None
            raise OutOfBoundsError("a masked load without `other` gives undefined values on a GPU")
        return load(pointers, mask, other, *options)

    def checked_store(pointers: Any, values: Any, mask: Any, *options: Any) -> Any:
        check(pointers, mask, writes=True)
        return store(pointers, values, mask, *options)

    def checked_atomic(operation: Any, pointers: Any, values: Any, mask: Any, *options: Any) -> Any:
        check(pointers, mask, writes=True)
        return atomic(operation, pointers, values, mask, *options)

    def check_assertion(holds: Any, message: str) -> None:
        if not holds and launch.options.get("debug", True):
            failures.append(message)

    def checked_gather(source: Any, indices: Any, axis: int) -> Any:
        if indices.data.min() < 0 or indices.data.max() >= source.data.shape[axis]:
            raise OutOfBoundsError("a gather left its tile")
        return gather(source, indices, axis)

    def rounding_cast(source: Any, kind: Any) -> Any:
        if kind.scalar == tl.bfloat16:
            rounded = torch.from_numpy(_numbers(source).astype(np.float32)).bfloat16()
            return stock.TensorHandle(rounded.view(torch.uint16).numpy(), tl.bfloat16)
        return cast(
            stock.TensorHandle(_numbers(source), tl.float32)
            if source.dtype.scalar == tl.bfloat16
            else source,
            kind,
        )

    # Triton patches the language modules that it finds in a function's globals.
    scope = stock._patch_lang(types.SimpleNamespace(__globals__={"tl": tl, "core": tl.core}))
    try:
        for owner, name, value in (
            (JITFunction, "__call__", lambda self, *args, **kwargs: _rewritten(self.fn)(*args, **kwargs)),
            *interpreter_memos.PATCHES,
            (single_pass, "PATIENCE", tl.constexpr(1)),  # programs run in turn, so waiting is in vain
            (tl.tensor, "__index__", lambda self: int(self.handle.data.item())),
            (stock.ScanOps, "apply_impl", _tree_scan),
            (stock.ReduceOps, "sum", _tree_sum),
            (stock.ReduceOps, "generic_reduce", _tree_reduce),
            (_builder, "options", dataclasses.replace(_builder.options, debug=True, sanitize_overflow=False)),
            (_builder, "create_assert", check_assertion),
            (_builder, "create_masked_load", checked_load),
            (_builder, "create_masked_store", checked_store),
            (_builder, "create_atomic_rmw", checked_atomic),
            (_builder, "create_gather", checked_gather),
            (_builder, "cast_impl", rounding_cast),
            (_builder, "create_splat", _splat),
            (_builder, "create_dot", tile_product),
            # Unless told to pass a NaN on, a GPU's min and max give the other number. The stock ones do not.
            (_builder, "create_minnumf", functools.partial(_builder.binary_op, op=np.fmin)),
            (_builder, "create_maxnumf", functools.partial(_builder.binary_op, op=np.fmax)),
            (_builder, "create_fma", _fused_multiply_add),
        ):
            scope.set_attr(owner, name, value)
        for name in _OPERATORS:
            scope.set_attr(tl.constexpr, name, _deferring(getattr(tl.constexpr, name)))
        yield
    finally:
        scope.restore()


def _numbers(handle: Any) -> np.ndarray:
    """A tensor's values. NumPy has no bfloat16, so the interpreter holds that type as bits."""
    return (
        (handle.data.astype(np.uint32) << 16).view(np.float32)
        if handle.dtype.scalar == tl.bfloat16
        else handle.data
    )


def _deferring(operator: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Lets a tensor on the right handle the operation, as the compiler does."""
    return lambda self, other: NotImplemented if isinstance(other, tl.tensor) else operator(self, other)


def _splat(kind: Any, scalar: Any) -> Any:
    """Fills a tile with a scalar. The stock one gives a comparison's result the type of its operands."""
    return stock.TensorHandle(np.full(kind.shape, scalar.data.item(), scalar.data.dtype), scalar.dtype.scalar)


def _fused_multiply_add(left: Any, right: Any, addend: Any) -> Any:
    """`tl.fma`, with one rounding. The stock one rounds the product too."""
    exact = left.data.astype(np.longdouble) * right.data + addend.data
    return stock.TensorHandle(exact.astype(addend.data.dtype), addend.dtype.scalar)


def tile_product(left: Any, right: Any, total: Any, precision: Any, *_: Any) -> Any:
    """`tl.dot` with a tensor core's faults: tf32 truncates, subnormals flush, and integer sums saturate."""

    def operand(handle: Any) -> np.ndarray:
        values = _numbers(handle)
        if handle.dtype.scalar == tl.float32 and precision.name == "TF32":
            values = (np.ascontiguousarray(values).view(np.int32) & -(1 << 13)).view(np.float32)
        if values.dtype == np.float32:
            values = np.where(np.abs(values) < np.finfo(np.float32).smallest_normal, np.float32(0), values)
        return values.astype(np.float64 if total.dtype.scalar.is_int() else total.data.dtype)

    # Term by term, the least accurate order that hardware may use.
    result = np.einsum("ki,kj->ij", operand(left).T.copy(), operand(right).copy(order="C")) + total.data
    if total.dtype.scalar.is_int():
        result = np.clip(result, _INT32.min, _INT32.max)
    return stock.TensorHandle(result.astype(total.data.dtype), total.dtype.scalar)


def _tree_scan(self: Any, inputs: tuple) -> list:
    """Scans in rounds over whole tiles, as a GPU scans. One element at a time is slow, and less accurate."""
    if self.reverse:
        raise NotImplementedError("kernels mirror a tile rather than scan it in reverse")
    arrays = [np.moveaxis(tensor.handle.data, self.axis, 0).copy() for tensor in inputs]
    for distance in (1 << i for i in range(len(arrays[0]).bit_length() - 1)):
        sides = [np.roll(array, distance, 0) for array in arrays] + arrays
        combined = self.combine_fn(
            *(self.to_tensor(side, t.dtype) for side, t in zip(sides, inputs * 2, strict=True))
        )
        for array, result in zip(arrays, combined if len(arrays) > 1 else [combined], strict=True):
            array[distance:] = result.handle.data[distance:]
    return [
        self.to_tensor(np.moveaxis(a, 0, self.axis).copy(), t.dtype)
        for a, t in zip(arrays, inputs, strict=True)
    ]


def _tree_sum(self: Any, tensor: Any) -> Any:
    partial = tensor.handle.data.ravel() if self.axis is None else tensor.handle.data
    while partial.shape[self.axis or 0] > 1:
        partial = np.add(*np.split(partial, 2, self.axis or 0))
    return self.to_tensor(partial.sum(self.axis, partial.dtype, keepdims=self.keep_dims), tensor.dtype)


def _tree_reduce(self: Any, inputs: tuple) -> Any:
    partials = [tensor.handle.data for tensor in inputs]
    while partials[0].shape[self.axis] > 1:
        lower, upper = zip(*(np.split(partial, 2, self.axis) for partial in partials), strict=True)
        combined = self.combine_fn(*map(self.to_tensor, lower + upper, [t.dtype for t in inputs] * 2))
        partials = [result.handle.data for result in (combined if len(inputs) > 1 else [combined])]
    results = [
        self.to_tensor(partial if self.keep_dims else partial.squeeze(self.axis), tensor.dtype)
        for partial, tensor in zip(partials, inputs, strict=True)
    ]
    return tuple(results) if len(results) > 1 else results[0]
