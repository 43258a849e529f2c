"""`segmented_expand`."""

from torch import Tensor

from mmvram_kernels.interface import Terms
from mmvram_torch.dispatch.library import SEGMENT_ARGUMENTS, define
from mmvram_torch.ops.common.by_offsets import Segmented, fill_elements
from mmvram_torch.ops.common.checks import DATA_TYPES, check_tensor, wrap_dim
from mmvram_torch.ops.common.lanes import Lanes, as_real
from mmvram_torch.ops.common.outputs import resized, result_for, size_from_data
from mmvram_torch.ops.common.segments import choose


@define(
    "segmented_expand", f"Tensor values, {SEGMENT_ARGUMENTS}, *, int dim=0, SymInt? size=None", syncs=True
)
def segmented_expand(
    launch: bool, values: Tensor, *descriptors: Tensor | None, dim: int = 0, size: int | None = None
) -> Tensor:
    check_tensor("values", values, DATA_TYPES)
    dim = wrap_dim(values, dim, allow_scalar=False, name="values")
    descriptor = choose(*descriptors, beside=values)._replace(room=f"the length of values along dim {dim}")
    count, size = descriptor.count_or(values.shape[dim]), descriptor.size_or(size)
    if size is None:
        size = descriptor.extent() if launch else size_from_data(values, "size")
    result = result_for(launch, values, resized(values, dim, size), values.dtype, None)

    def work(segmented: Segmented) -> None:
        source, target = as_real(values), as_real(result)
        lanes = Lanes(dim, source, target)
        segmented.expand(Terms("p", p=lanes.read(source)), lanes.write(target))

    return fill_elements(result, dim, descriptor, count, work) if launch else result
