"""Raw pointers, stack buffers, atomics and indirect calls for kernels, in LLVM IR. Nothing is checked."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.front_end import cgutils, inlined
from mmvram_kernels.cpu.simd.llvm import I8, I32, I64, Call, Int, declared, instruction, like_first

Address = int

CACHE_LINE = 64
FLOAT_STATE_WORDS = 8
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
    """Returns an uninitialised buffer that lives until the caller returns. `count` must be a constant."""
    return _allocate(call)


@instruction(like_first)
def stack_like(call: Call, like: Any, count: Any) -> Any:
    """`stack`, with the element type of the pointer `like`."""
    return _allocate(call)


def _as_words(builder: Any, value: Any) -> list[Any]:
    if isinstance(value.type, ir.Aggregate):
        fields = (builder.extract_value(value, i) for i in range(len(value.type.elements)))
        return [word for field in fields for word in _as_words(builder, field)]
    if isinstance(value.type, ir.PointerType):
        return [builder.ptrtoint(value, I64)]
    return [builder.zext(value, I64) if value.type.width <= 8 else builder.sext(value, I64)]


def _spill(builder: Any, value: Any) -> Any:
    words = _as_words(builder, value)
    return builder.ptrtoint(cgutils.alloca_once_value(builder, cgutils.pack_array(builder, words)), I64)


@instruction(types.int64)
def spill(call: Call, value: Any) -> Any:
    """Copies integers, bools and pointers, in any tuples, to the stack as int64s. Returns their address.

    Give a named tuple all its fields: Numba holds one that was left to its default as a single word.
    """
    return _spill(call.builder, value)


@instruction(types.void)
def clear(call: Call, data: Any, count: Int) -> None:
    size = call.builder.mul(count, I64(call.types[0].dtype.bitwidth // 8))
    cgutils.memset(call.builder, call.builder.bitcast(data, I8.as_pointer()), size, 0)


def _prefetch(builder: Any, address: Any) -> None:
    line = builder.inttoptr(address, I8.as_pointer())
    declared(builder, "llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(2), I32(1))


@instruction(types.void)
def prefetch(call: Call, address: Int) -> None:
    """Asks for a cache line to be brought into the L2 cache. Any address is safe."""
    _prefetch(call.builder, address)


def _prefetch_elements(call: Call, data: Any, distance: int) -> None:
    for line in range(0, call.types[1].literal_value * call.types[0].dtype.bitwidth // 8, CACHE_LINE):
        _prefetch(call.builder, call.builder.add(call.builder.ptrtoint(data, I64), I64(distance + line)))


@instruction(types.void)
def prefetch_these(call: Call, data: Any, count: Any) -> None:
    """Prefetches the `count` elements at `data`. `count` must be a constant."""
    _prefetch_elements(call, data, 0)


@instruction(types.void)
def prefetch_onward(call: Call, data: Any, count: Any) -> None:
    """`prefetch_these`, a fixed distance further on: what a loop that is reading `data` will soon reach."""
    _prefetch_elements(call, data, _PREFETCH_DISTANCE)


class Ahead(NamedTuple):
    """Two arrays with an item for each segment, which a loop over segments prefetches for later use."""

    offsets: Address
    offset_step: int
    out: Address
    out_step: int


NOTHING_AHEAD = Ahead(0, 0, 0, 0)


@inlined
def prefetch_ahead(ahead: Ahead, segment: int) -> None:
    prefetch(ahead.offsets + segment * ahead.offset_step)
    prefetch(ahead.out + segment * ahead.out_step)


@instruction(lambda _, template: template)
def read_struct(call: Call, address: Int, template: Any) -> Any:
    """Reads a named tuple of integers, of `template`'s type, that was stored field by field."""
    return call.builder.load(call.builder.inttoptr(address, call.result.as_pointer()), align=8)


@instruction(types.void)
def write_struct(call: Call, address: Int, record: Any) -> None:
    call.builder.store(record, call.builder.inttoptr(address, record.type.as_pointer()), align=8)


def _call(builder: Any, function: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(I64, [I64] * len(arguments))
    return builder.call(builder.inttoptr(function, kind.as_pointer()), arguments)


@instruction(types.int64)
def call_address(call: Call, function: Int, arguments: Any) -> Any:
    """Calls a helper that `compiler.helper` made, with a tuple of what `spill` takes."""
    return _call(call.builder, function, _spill(call.builder, arguments))


@instruction(types.void)
def call_worker(call: Call, worker: Int, context: Int) -> None:
    _call(call.builder, worker, I64(0), I64(1), context)


@instruction(types.int32)
def parallel_for(call: Call, most_threads: Int, worker: Int, context: Int) -> Any:
    """Calls the worker once on each of torch's threads, up to `most_threads`. Returns 0 on success."""
    return declared(call.builder, "torch_parallel_for", I32, I64(0), most_threads, I64(1), worker, context)


@instruction(types.int64)
def allocate_zeros(call: Call, size: Int) -> Any:
    """Calls Python's raw allocator, which needs no GIL and which `tracemalloc` sees. Returns 0 on failure."""
    return declared(call.builder, "PyMem_RawCalloc", I64, size, I64(1))


@instruction(types.int64)
def allocate(call: Call, size: Int) -> Any:
    """`allocate_zeros`, without the zeros."""
    return declared(call.builder, "PyMem_RawMalloc", I64, size)


@instruction(types.void)
def free(call: Call, address: Int) -> None:
    declared(call.builder, "PyMem_RawFree", ir.VoidType(), address)


@instruction(types.void)
def save_float_state(call: Call, address: Int) -> None:
    """Stores this thread's rounding mode, and whether it flushes denormals, in at most FLOAT_STATE_WORDS."""
    declared(call.builder, "fegetenv", I32, address)


@instruction(types.void)
def restore_float_state(call: Call, address: Int) -> None:
    declared(call.builder, "fesetenv", I32, address)


@instruction(types.int64)
def fetch_add(call: Call, counters: Any, index: Int, amount: Int) -> Any:
    """Adds atomically, and returns the old value. Whoever reads the sum also sees this thread's writes."""
    return call.builder.atomic_rmw("add", call.builder.gep(counters, [index]), amount, "acq_rel")


@instruction(types.void)
def fence(call: Call) -> None:
    call.builder.fence("seq_cst")


@instruction(types.int64)
def load_acquire(call: Call, counters: Any, index: Int) -> Any:
    return call.builder.load_atomic(call.builder.gep(counters, [index]), "acquire", 8, typ=I64)
