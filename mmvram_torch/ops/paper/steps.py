"""The paper's single steps: the matrix unit's products, and the vector unit's corrections."""

import torch
from torch import Tensor

from mmvram_kernels.interface import TileMatrix
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import define
from mmvram_torch.ops.common.checks import (
    COMPLEXES,
    DATA_TYPES,
    FLAG_TYPES,
    INTEGERS,
    check_count,
    check_shape,
    check_tensor,
)
from mmvram_torch.ops.common.index_values import assert_on_device, entry, first_where, run_checked
from mmvram_torch.ops.common.outputs import resized, result_for, size_from_data
from mmvram_torch.ops.common.segments import as_flags
from mmvram_torch.ops.paper.support import check_along, check_data, check_variant, product_dtype, setting
from mmvram_torch.ops.sparse import csr


def _define_product(name: str, matrix: TileMatrix) -> None:
    @define(name, 'Tensor x, int? s=None, *, ScalarType? out_dtype=None, str unit="auto"')
    def product(
        launch: bool,
        x: Tensor,
        s: int | None = None,
        *,
        out_dtype: torch.dtype | None = None,
        unit: str = "auto",
    ) -> Tensor:
        check_data("x", x)
        chosen = setting(s, unit)
        result = result_for(launch, x, x.shape, product_dtype(x.dtype, out_dtype, sums=matrix == "U"), None)
        if launch:
            chosen.run(x, result, lambda p, *lanes: p.steps.tile_product(*lanes, matrix, *chosen))
        return result


_define_product("paper_tile_scan", "U")
_define_product("paper_tile_diff", "D")
_define_product("paper_carry_add", "B")


@define("paper_revspec", 'Tensor x_bar, Tensor f_bar, int? s=None, *, str variant="vector"')
def revspec(
    launch: bool, x_bar: Tensor, f_bar: Tensor, s: int | None = None, *, variant: str = "vector"
) -> Tensor:
    check_along("f_bar", f_bar, INTEGERS, "x_bar", x_bar)
    check_variant(variant)
    chosen, result = setting(s), result_for(launch, x_bar, x_bar.shape, x_bar.dtype, None)
    if launch:
        chosen.run(
            x_bar,
            result,
            lambda p, *lanes: p.steps.revspec(*lanes, f_bar, p.s, variant),
            lambda: _check_rises("f_bar", f_bar, chosen.s),
        )
    return result


@define("paper_diff_fix", "Tensor differences, Tensor x, int? s=None")
def diff_fix(launch: bool, differences: Tensor, x: Tensor, s: int | None = None) -> Tensor:
    check_data("differences", differences)
    check_tensor("x", x, DATA_TYPES, differences)
    check_shape("x", x, differences.shape)
    if not torch.can_cast(x.dtype, differences.dtype):
        raise TypeError(f"differences must be able to hold x's {x.dtype}, got {differences.dtype}")
    chosen, result = setting(s), result_for(launch, x, differences.shape, differences.dtype, None)
    if launch:
        x = x.to(result.dtype) if result.dtype in COMPLEXES else x
        chosen.run(x, result.copy_(differences), lambda p, source, out: p.diff_fix(out, source))
    return result


@define("paper_update_first_segment", "Tensor z, Tensor flags, int? s=None")
def update_first_segment(launch: bool, z: Tensor, flags: Tensor, s: int | None = None) -> Tensor:
    check_along("flags", flags, FLAG_TYPES, "z", z)
    chosen, result = setting(s), result_for(launch, z, z.shape, z.dtype, None)
    if launch:
        chosen.run(z, result, lambda p, *lanes: p.steps.update_first_segment(*lanes, as_flags(flags), p.s))
    return result


@define("paper_compress_gather", "Tensor x, Tensor mask_hat, *, SymInt? size=None", syncs=True)
def compress_gather(launch: bool, x: Tensor, mask_hat: Tensor, *, size: int | None = None) -> Tensor:
    check_along("mask_hat", mask_hat, INTEGERS, "x", x)
    check_count("size", size)
    if not launch:
        return x.new_empty(resized(x, 0, size_from_data(x, "size") if size is None else size))

    def check() -> None:
        _check_rises("mask_hat", mask_hat)

    length = size if size is not None else int(mask_hat[-1]) if len(x) else 0
    if size is None and not 0 <= length <= len(x):
        check()
    result = result_for(launch, x, resized(x, 0, length), x.dtype, None)
    if size is not None:
        result.zero_()
    setting().run(x, result, lambda p, *lanes: p.steps.compress_gather(*lanes, mask_hat), check)
    return result


@define("paper_csr_gather", "Tensor values, Tensor col, Tensor x, *, ScalarType? out_dtype=None")
def csr_gather(
    launch: bool, values: Tensor, col: Tensor, x: Tensor, *, out_dtype: torch.dtype | None = None
) -> Tensor:
    csr.check_terms(x, col, values)
    dtype = product_dtype(torch.promote_types(values.dtype, x.dtype), out_dtype)
    result = result_for(launch, x, col.shape, dtype, None)
    if not launch or not len(col):
        return result

    def check() -> None:
        csr.check_col_values(col, len(x))

    backend = backend_for(x)
    if len(x):
        arrays = col.contiguous(), *csr.as_parts(values, x, result)
        run_checked(backend, check, lambda: backend.launchers.csr_gather(*arrays))
    else:
        assert_on_device(backend, col.new_zeros((), dtype=torch.bool), check)
    return result


@define("paper_gather_spmv", "Tensor z_hat, Tensor crow")
def gather_spmv(launch: bool, z_hat: Tensor, crow: Tensor) -> Tensor:
    check_data("z_hat", z_hat)
    csr.check_crow(crow, z_hat)
    result = result_for(launch, z_hat, resized(z_hat, 0, crow.shape[0] - 1), z_hat.dtype, None)
    if not launch:
        return result

    def check() -> None:
        csr.check_crow_values(crow, len(z_hat))

    if z_hat.numel() and result.numel():
        setting().run(z_hat, result, lambda p, *lanes: p.steps.gather_spmv(*lanes, crow.contiguous()), check)
        return result
    valid = (crow[0] == 0) & (crow[-1] == len(z_hat)) & (crow[:-1] <= crow[1:]).all()
    assert_on_device(backend_for(z_hat), valid, check)
    return result.zero_()


def _check_rises(name: str, counts: Tensor, block: int | None = None) -> None:
    """A scan of flags rises by 0 or 1: from 0, or with `block`, from wherever each block starts."""
    counts = counts.long()
    rises = counts.diff(prepend=counts.new_zeros(1))
    faults = (rises < 0) | (rises > 1)
    if block is not None:
        faults[::block] = False
    if (i := first_where(faults)) is not None:
        where = "from 0" if block is None else f"within each block of {block}"
        found = " and ".join(entry(name, counts, j) for j in (i - 1, i) if j >= 0)
        raise ValueError(f"{name} must be a scan of flags, rising by 0 or 1 {where}, got {found}")
