"""`scatter` and its named forms, for indices in any order."""

from torch import Tensor

from mmvram_torch.compat.batches import fold
from mmvram_torch.compat.groups import per_group, reduced
from mmvram_torch.compat.torch_scatter import onnx_forms
from mmvram_torch.compat.torch_scatter.calling import exported_as, public
from mmvram_torch.compat.torch_scatter.indexing import scatter_groups
from mmvram_torch.compat.torch_scatter.reductions import extreme_values, extremes, means, sums


@exported_as(onnx_forms.scatter)
def scatter(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
    reduce: str = "sum",
) -> Tensor:
    """result[i] = reduce(src[j]), over the j along `dim` with index[j] = i.

    Args:
        src: The data.
        index: Numbers of groups, in any order. It broadcasts to `src`.
        dim: The dimension to run along.
        out: If given, it takes part in the reduction, and receives the result.
        dim_size: The number of results along that dimension. Giving it saves a wait for the GPU.
        reduce: "sum", "add", "mul", "mean", "min" or "max".

    Returns:
        A tensor of src's type, with `dim_size` along `dim`. An empty group gives 0, or 1 in a product.

    Raises:
        ValueError, IndexError: An index is out of range, or the shapes do not fit.

    >>> scatter(torch.tensor([1, 2, 3, 4]), torch.tensor([2, 0, 2, 0]), dim_size=4)
    tensor([6, 0, 4, 0])
    """
    if reduce == "sum" or reduce == "add":
        return scatter_sum(src, index, dim, out, dim_size)
    if reduce == "mul":
        return scatter_mul(src, index, dim, out, dim_size)
    if reduce == "mean":
        return scatter_mean(src, index, dim, out, dim_size)
    if reduce == "min" or reduce == "max":
        return extreme_values(src, scatter_groups(src, index, dim, out, dim_size), out, reduce)
    raise ValueError(f"reduce must be 'sum', 'add', 'mul', 'mean', 'min' or 'max', got '{reduce}'")


@exported_as(onnx_forms.scatter_sum)
def scatter_sum(
    src: Tensor, index: Tensor, dim: int = -1, out: Tensor | None = None, dim_size: int | None = None
) -> Tensor:
    """`scatter` by sum."""
    return sums(src, scatter_groups(src, index, dim, out, dim_size), out)


@exported_as(onnx_forms.scatter_sum)
def scatter_add(
    src: Tensor, index: Tensor, dim: int = -1, out: Tensor | None = None, dim_size: int | None = None
) -> Tensor:
    """Another name for `scatter_sum`."""
    return sums(src, scatter_groups(src, index, dim, out, dim_size), out)


@public
def scatter_mul(
    src: Tensor, index: Tensor, dim: int = -1, out: Tensor | None = None, dim_size: int | None = None
) -> Tensor:
    """`scatter` by product. An empty group gives 1, or 0 if all of `src` is empty."""
    groups = scatter_groups(src, index, dim, out, dim_size, True)
    products = reduced(fold(src, groups.batch), groups, "prod", None)
    result = per_group(products.to(src.dtype), groups)
    if out is not None:
        return out.mul_(result)
    return result * 0 if src.numel() == 0 else result


@exported_as(onnx_forms.scatter_mean)
def scatter_mean(
    src: Tensor, index: Tensor, dim: int = -1, out: Tensor | None = None, dim_size: int | None = None
) -> Tensor:
    """`scatter` by mean. Integers round down."""
    return means(src, scatter_groups(src, index, dim, out, dim_size, src.dim() == 1), out, "floor")


@public
def scatter_min(
    src: Tensor, index: Tensor, dim: int = -1, out: Tensor | None = None, dim_size: int | None = None
) -> tuple[Tensor, Tensor]:
    """Each group's minimum and its first position along `dim`, or 0 and src.size(dim). NaN is skipped."""
    return extremes(src, scatter_groups(src, index, dim, out, dim_size), out, "min")


@public
def scatter_max(
    src: Tensor, index: Tensor, dim: int = -1, out: Tensor | None = None, dim_size: int | None = None
) -> tuple[Tensor, Tensor]:
    """Each group's maximum and its first position along `dim`, or 0 and src.size(dim). NaN is skipped."""
    return extremes(src, scatter_groups(src, index, dim, out, dim_size), out, "max")
