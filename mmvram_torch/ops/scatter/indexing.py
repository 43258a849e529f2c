"""Private ops that move elements, for derivatives.

The adjoint of torch's gather adds floats atomically on a GPU, and its roll cannot be compiled for a length
that depends on data.
"""

from torch import Tensor

from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import define
from mmvram_torch.ops.common.checks import INDEX_TYPES, check_tensor, check_vector, sum_dtype
from mmvram_torch.ops.common.index_values import entry, first_where, run_checked
from mmvram_torch.ops.common.lanes import Lanes, as_real
from mmvram_torch.ops.common.outputs import resized, result_for


@define("_roll", "Tensor x, *, int shift, int dim")
def roll(launch: bool, x: Tensor, *, shift: int, dim: int) -> Tensor:
    return x.roll(shift, dim).contiguous() if launch else x.new_empty(x.shape)


@define("_gather", "Tensor x, Tensor index, *, int dim")
def gather(launch: bool, x: Tensor, index: Tensor, *, dim: int) -> Tensor:
    dim %= x.dim()
    return x.index_select(dim, index).contiguous() if launch else x.new_empty(resized(x, dim, index.shape[0]))


@define("_scatter_sum", "Tensor x, Tensor index, *, SymInt size, int dim")
def scatter_sum(launch: bool, x: Tensor, index: Tensor, *, size: int, dim: int) -> Tensor:
    dim %= x.dim()
    check_tensor("index", index, INDEX_TYPES, x)
    check_vector("index", index, x.shape[dim], f"x along dim {dim}")
    result = result_for(launch, x, resized(x, dim, size), sum_dtype(x.dtype, None, None), None)
    if not launch:
        return result
    if x.numel() == 0:
        return result.zero_()

    def check() -> None:
        if (i := first_where((index < 0) | (index >= size))) is not None:
            raise IndexError(f"index must be in [0, {size}), got {entry('index', index, i)}")

    backend, source, target = backend_for(x), as_real(x), as_real(result)
    lanes = Lanes(dim, source, target)
    run_checked(
        backend, check, lambda: backend.launchers.scatter_sum(lanes.read(source), lanes.write(target), index)
    )
    return result
