"""Torch's private names, for the code outside this folder."""

import contextlib
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C._dynamo import eval_frame
from torch._C._dynamo.guards import _empty_strided_cpu  # type: ignore[attr-defined]
from torch._prims_common import make_contiguous_strides_for as make_contiguous_strides_for
from torch.utils._pytree import tree_map as tree_map
from torch.utils._pytree import tree_map_only as tree_map_only

from mmvram_kernels.memory import HUGE_PAGE_THRESHOLD, empty

Function = TypeVar("Function", bound=Callable[..., Any])

check_when_known = torch._check
"""Asserts a condition on sizes that may be symbolic."""
count_write = torch._C._increment_version
"""Tells autograd that a tuple's tensors are changed in place."""
storage_address = torch._C._data_address  # type: ignore[attr-defined]
"""It is 0 if a tensor's storage is empty or has been freed, as FSDP does. `data_ptr` would add an offset."""
_PLAIN_CLASSES = Tensor, torch.nn.Parameter
is_autocasting = torch._C._is_any_autocast_enabled


def never_traced(function: Function) -> Function:
    """Keeps Dynamo out of a function and all that it calls, when they run after a graph break.

    `torch.compiler.disable` does the same, but takes seconds to import Dynamo.
    """
    skip = eval_frame._FrameAction.SKIP
    eval_frame.set_code_exec_strategy(function.__code__, eval_frame._FrameExecStrategy(skip, skip))
    return function


def untracked(kernel: Function) -> Function:
    """Runs it as the dispatcher runs a kernel: its views and in-place changes leave no trace in autograd."""

    def run(*args: Any, **kwargs: Any) -> Any:
        with torch._C._AutoDispatchBelowADInplaceOrView():
            return kernel(*args, **kwargs)

    return run  # type: ignore[return-value]


def without_autocast(function: Function) -> Function:
    """Autocast would change the types in the torch ops that a plan or a derivative is made of."""

    def run(*args: Any, **kwargs: Any) -> Any:
        with torch._C._DisableAutocast():
            return function(*args, **kwargs)

    return run  # type: ignore[return-value]


def check_stored(name: str, tensor: Tensor) -> None:
    """FSDP frees a parameter's storage between its uses, and a kernel that read it would crash."""
    if type(tensor) not in _PLAIN_CLASSES or not torch._C._has_storage(tensor) or storage_address(tensor):
        return
    if tensor.numel() and not (
        tensor.is_meta or tensor._is_zerotensor() or torch._is_functional_tensor(tensor)
    ):
        raise ValueError(f"{name} has no values: its storage has been freed")


def plan_allocation(
    device: torch.device, dtype: torch.dtype, rank: int
) -> Callable[[Tensor, Sequence[int]], Tensor]:
    """`memory.empty` for results of one kind. Small CPU ones come as Inductor's do, in half the time."""
    most = HUGE_PAGE_THRESHOLD // dtype.itemsize
    is_poisoning = torch._C._get_deterministic_algorithms  # then torch's own functions fill what is new

    def vector(like: Tensor, shape: Sequence[int]) -> Tensor:
        (n,) = shape
        return (
            _empty_strided_cpu((n,), (1,), dtype)
            if n < most and not is_poisoning()
            else empty(like, shape, dtype)
        )

    def matrix(like: Tensor, shape: Sequence[int]) -> Tensor:
        rows, columns = shape
        if 0 < rows * columns < most and not is_poisoning():
            return _empty_strided_cpu((rows, columns), (columns, 1), dtype)
        return empty(like, shape, dtype)

    if device.type == "cpu" and rank in (1, 2):
        return vector if rank == 1 else matrix
    return lambda like, shape: empty(like, shape, dtype)


@contextlib.contextmanager
def lasting() -> Iterator[None]:
    """Tensors made here belong to no transform or inference mode, so any later call can use them."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.no_grad():
        yield


def lasting_if_needed() -> contextlib.AbstractContextManager[None]:
    """For tensors that need no gradient."""
    is_needed = torch.is_inference_mode_enabled() or torch._C._are_functorch_transforms_active()
    return lasting() if is_needed else contextlib.nullcontext()


def lasting_tensor(array: Any) -> Tensor:
    """`torch.from_numpy` under `lasting`, which takes ten times as long to enter and is seldom needed."""
    if torch.is_inference_mode_enabled() or torch._C._are_functorch_transforms_active():
        with torch._C._InferenceMode(False), torch._C._DisableFuncTorch():
            return torch.from_numpy(array)
    return torch.from_numpy(array)


def version_of(tensor: Tensor) -> int:
    """It rises with each change in place. Torch keeps no count for a tensor from inference mode."""
    return 0 if tensor.is_inference() else tensor._version


def stamp_of(tensor: Tensor) -> tuple:
    """It stays the same while a tensor that is kept alive, or any alias of it, holds the same values."""
    return tensor.data_ptr(), tensor.nbytes, tensor.stride(), version_of(tensor)


def constructor_values(A: Tensor) -> Tensor | None:
    """The values that A was built from, if it was: the backward of torch's constructor makes A dense."""
    node: Any = A.grad_fn
    if node is not None and node.name() == "SparseCompressedTensorBackward0" and not A.retains_grad:
        with contextlib.suppress(RuntimeError):  # they have been freed or changed
            return node._saved_values
    return None


def gradient_hooks(tensor: Tensor) -> Any:
    """The dictionary of its hooks, which later ones join."""
    tensor.register_hook(lambda _: None).remove()
    return tensor._backward_hooks


def has_hooks(module: torch.nn.Module) -> bool:
    """Of its own, on either pass."""
    forward = module._forward_pre_hooks or module._forward_hooks
    return bool(forward or module._backward_pre_hooks or module._backward_hooks)


def uncoalesced(A: Tensor) -> tuple[Tensor, Tensor]:
    """A COO tensor's indices and values, as they are stored."""
    return A._indices(), A._values()


def is_plain_tensor(tensor: Tensor) -> bool:
    """Whether it has values of its own, and belongs to no transform or tracer."""
    return type(tensor) is Tensor and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def is_recorded() -> bool:
    """Whether a tracer or a mode sees each op. It may forbid reading a value, or replay the ops."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or bool(torch._C._len_torch_dispatch_stack())
        or torch._C._dispatch_tls_is_dispatch_key_included(torch._C.DispatchKey.PreDispatch)
    )


def let_programs_save(named_tuple: type) -> None:
    """So that `torch.export` can save a program that takes one."""
    torch.utils._pytree._register_namedtuple(
        named_tuple, serialized_type_name=f"mmvram_torch.{named_tuple.__name__}"
    )


def ragged_dim(nested: Any) -> int:
    return nested._ragged_idx


def known_length_bounds(nested: Any) -> tuple[int | None, int | None]:
    """The shortest and longest component's length, if the jagged tensor has them at hand."""
    return nested._maybe_min_seqlen, nested._maybe_max_seqlen


def process_group(name: str) -> Any:
    return torch.distributed.distributed_c10d._resolve_process_group(name)  # type: ignore[arg-type]


def all_gather(group: Any, rows: Tensor, sent: Tensor) -> None:
    """Without the checks and logging of the public function."""
    group._allgather_base(rows, sent).wait()


def reflect_matmul_in_dynamo() -> bool:
    """Adds `__rmatmul__` to Dynamo's table of reflected methods. False if Dynamo has not been imported."""
    table = getattr(sys.modules.get("torch._dynamo.variables.builtin"), "BUILTIN_TO_TENSOR_RFN_MAP", None)
    if table is not None:
        table.setdefault(operator.matmul, Tensor.__rmatmul__)
    return table is not None


def is_exporting() -> bool:
    """Under torch 2.11's compiler, `torch.compiler.is_exporting` is always true."""
    return torch.compiler._is_exporting_flag
