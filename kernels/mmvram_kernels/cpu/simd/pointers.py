"""Raw pointers, stack buffers, atomics and indirect calls for kernels, in LLVM IR. Nothing is checked."""

from typing import Annotated, Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mmvram_kernels.cpu.simd.llvm import I8, I32, I64, Call, Int, declared, inlined, instruction, like_first

Address = Annotated[int, "address"]
"""A job's field that points into a tensor or scratch memory, so that a recipe must move it."""

CACHE_LINE = 64
_PREFETCH_DISTANCE = 4096


@instruction(lambda _, element: types.CPointer(element.storage))
def pointer(call: Call, address: Int, element: Any) -> Any:
    return call.builder.inttoptr(address, call.result)


@instruction(lambda _, like: like)
def pointer_like(call: Call, address: Int, like: Any) -> Any:
    return call.builder.inttoptr(address, call.result)


@instruction(types.int64)
def address_of(call: Call, data: Any) -> Any:
    return call.builder.ptrtoint(data, I64)


@instruction(types.int64)
def item_size(call: Call, data: Any) -> Any:
    return I64(call.types[0].dtype.bitwidth // 8)


@instruction(like_first)
def advance(call: Call, data: Any, count: Int) -> Any:
    return call.builder.gep(data, [count])


def _allocate(call: Call) -> Any:
    with call.builder.goto_entry_block():
        buffer = call.builder.alloca(call.result.pointee, size=call.types[1].literal_value)
    buffer.align = CACHE_LINE
    return buffer


@instruction(lambda element, _: types.CPointer(element.storage))
def stack(call: Call, element: Any, count: Any) -> Any:
    """An uninitialised buffer that lives until the calling function returns. `count` is a constant."""
    return _allocate(call)


@instruction(like_first)
def stack_like(call: Call, like: Any, count: Any) -> Any:
    return _allocate(call)


@instruction(types.int64)
def spill(call: Call, value: Any) -> Any:
    """The address of a copy of a number or a named tuple of integers, on the stack."""
    return call.builder.ptrtoint(cgutils.alloca_once_value(call.builder, value), I64)


@instruction(types.void)
def clear(call: Call, data: Any, count: Int) -> None:
    size = call.builder.mul(count, I64(call.types[0].dtype.bitwidth // 8))
    cgutils.memset(call.builder, call.builder.bitcast(data, I8.as_pointer()), size, 0)


def _prefetch(builder: Any, address: Any) -> None:
    line = builder.inttoptr(address, I8.as_pointer())
    declared(builder, "llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(2), I32(1))


@instruction(types.void)
def prefetch(call: Call, address: Int) -> None:
    """Asks for a line in the L2. Any address is safe."""
    _prefetch(call.builder, address)


def _prefetch_elements(call: Call, data: Any, distance: int) -> None:
    for line in range(0, call.types[1].literal_value * call.types[0].dtype.bitwidth // 8, CACHE_LINE):
        _prefetch(call.builder, call.builder.add(call.builder.ptrtoint(data, I64), I64(distance + line)))


@instruction(types.void)
def prefetch_these(call: Call, data: Any, count: Any) -> None:
    """Prefetches `count` elements, a constant."""
    _prefetch_elements(call, data, 0)


@instruction(types.void)
def prefetch_run(call: Call, data: Any, count: Any) -> None:
    """Prefetches what a loop that is reading these `count` elements, a constant, will soon reach."""
    _prefetch_elements(call, data, _PREFETCH_DISTANCE)


class Ahead(NamedTuple):
    """Two arrays with an entry for each segment, which a loop over segments fetches for a later step."""

    offsets: int = 0
    offset_size: int = 0
    out: int = 0
    out_step: int = 0


@inlined
def prefetch_ahead(ahead: Ahead, segment: int) -> None:
    prefetch(ahead.offsets + segment * ahead.offset_size)
    prefetch(ahead.out + segment * ahead.out_step)


@instruction(lambda _, template: template)
def read_struct(call: Call, address: Int, template: Any) -> Any:
    """Reads a named tuple of integers, of `template`'s type, that was stored field by field."""
    return call.builder.load(call.builder.inttoptr(address, call.result.as_pointer()), align=8)


@instruction(types.int64)
def call_address(call: Call, function: Int, a: Int, b: Int, c: Int, d: Int, e: Int) -> Any:
    """Calls a helper that `compiler.helper` made."""
    callee = call.builder.inttoptr(function, ir.FunctionType(I64, [I64] * 5).as_pointer())
    return call.builder.call(callee, [a, b, c, d, e])


@instruction(types.int64)
def fetch_add(call: Call, counters: Any, index: Int, amount: Int) -> Any:
    """Atomic; whoever reads the sum also sees the adder's earlier writes."""
    return call.builder.atomic_rmw("add", call.builder.gep(counters, [index]), amount, "acq_rel")


@instruction(types.void)
def fence(call: Call) -> None:
    call.builder.fence("seq_cst")


@instruction(types.int64)
def load_acquire(call: Call, counters: Any, index: Int) -> Any:
    return call.builder.load_atomic(call.builder.gep(counters, [index]), "acquire", 8, typ=I64)
