"""The paper's single steps: the matrix unit's products, and the vector unit's corrections."""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import BadIndexError, TileMatrix
from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common.batching import ALONG_FIRST, ONE_BY_ONE
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    FLAG_TYPES,
    INTEGERS,
    check_count,
    check_shape,
    check_tensor,
    check_vector,
    resized,
)
from mmvram_torch.ops.common.index_values import PAST_EMPTY, entry, first_where
from mmvram_torch.ops.common.segments import as_flags
from mmvram_torch.ops.paper import derivatives
from mmvram_torch.ops.paper.pipelines import Pipelines
from mmvram_torch.ops.paper.support import (
    check_along,
    check_data,
    on_sequences,
    paper_spec,
    product_dtype,
    shape_beside,
    with_pipelines,
)
from mmvram_torch.ops.sort.derivatives import Compress
from mmvram_torch.ops.sparse import csr
from mmvram_torch.ops.sparse.derivatives import VectorProduct


def _define_product(name: str, matrix: TileMatrix, derivative: type) -> None:
    def check(call: Call) -> Spec:
        check_data("x", call.x)
        return paper_spec(call, product_dtype(call.x.dtype, call.out_dtype, sums=matrix == "U"), "x")

    @with_pipelines
    def planner(spec: Spec, steps: Pipelines, shape: Shape, x: Tensor) -> Tensor:
        return on_sequences(steps.tile_product, x, spec.allocate(x, shape), matrix)

    schema = f'{name}(Tensor x, int? s=None, *, ScalarType? out_dtype=None, str unit="auto") -> Tensor'
    define(Op(schema=schema, check=check, planner=planner, derivative=derivative, vmap=ALONG_FIRST))


_define_product("paper_tile_scan", "U", derivatives.TileScan)
_define_product("paper_tile_diff", "D", derivatives.TileDiff)
_define_product("paper_carry_add", "B", derivatives.CarryAdd)


def _check_revspec(call: Call) -> Spec:
    check_along("f_bar", call.f_bar, INTEGERS, "x_bar", call.x_bar)
    return paper_spec(call, call.x_bar.dtype, "x_bar", "f_bar")


@with_pipelines
def _revspec(spec: Spec, steps: Pipelines, shape: Shape, x_bar: Tensor, f_bar: Tensor) -> Tensor:
    return on_sequences(steps.revspec, x_bar, spec.allocate(x_bar, shape), f_bar, spec.variant)


def _explain_revspec(spec: Spec, x_bar: Tensor, f_bar: Tensor) -> None:
    _check_rises("f_bar", f_bar, spec.s)


_SCHEMA = 'paper_revspec(Tensor x_bar, Index f_bar, int? s=None, *, str variant="vector") -> Tensor'
define(
    Op(
        schema=_SCHEMA,
        check=_check_revspec,
        shape=shape_beside,
        planner=_revspec,
        explain=_explain_revspec,
        derivative=derivatives.Revspec,
        vmap=ALONG_FIRST,
    )
)


def _check_diff_fix(call: Call) -> Spec:
    differences, x = call.differences, call.x
    check_data("differences", differences)
    check_tensor("x", x, DATA_TYPES, differences)
    if not torch.can_cast(x.dtype, differences.dtype):
        raise TypeError(f"differences must be able to hold x's {x.dtype}, got {differences.dtype}")
    return paper_spec(call, differences.dtype, "differences", "x")


def _diff_fix_shape(_: Spec, differences: Tensor, x: Tensor) -> Shape:
    check_shape("x", x, differences.shape)
    return x.shape


@with_pipelines
def _diff_fix(spec: Spec, steps: Pipelines, shape: Shape, differences: Tensor, x: Tensor) -> Tensor:
    x, result = (
        x.to(spec.dtype) if spec.dtype.is_complex else x,
        spec.allocate(x, shape).copy_(differences),
    )
    return on_sequences(lambda source, out: steps.diff_fix(out, source), x, result)


_SCHEMA = "paper_diff_fix(Tensor differences, Tensor x, int? s=None) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check_diff_fix,
        shape=_diff_fix_shape,
        planner=_diff_fix,
        derivative=derivatives.DiffFix,
        vmap=ALONG_FIRST,
    )
)


def _check_update(call: Call) -> Spec:
    check_along("flags", call.flags, FLAG_TYPES, "z", call.z)
    return paper_spec(call, call.z.dtype, "z", "flags")


@with_pipelines
def _update(spec: Spec, steps: Pipelines, shape: Shape, z: Tensor, flags: Tensor) -> Tensor:
    return on_sequences(steps.update_first_segment, z, spec.allocate(z, shape), as_flags(flags))


_SCHEMA = "paper_update_first_segment(Tensor z, Index flags, int? s=None) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check_update,
        shape=shape_beside,
        planner=_update,
        derivative=derivatives.UpdateFirstSegment,
        vmap=ALONG_FIRST,
    )
)


def _check_compress_gather(call: Call) -> Spec:
    check_along("mask_hat", call.mask_hat, INTEGERS, "x", call.x)
    return paper_spec(call, call.x.dtype, "x", "mask_hat", "size")


def compressed_shape(spec: Spec, x: Tensor, mask: Tensor, size: Any) -> Shape:
    shape_beside(spec, x, mask)
    check_count("size", size)
    return resized(x, 0, size)


def compress_gather(
    spec: Spec, steps: Pipelines, shape: Shape, x: Tensor, mask_hat: Tensor, size: int | None
) -> Tensor:
    if size is not None:
        return on_sequences(steps.compress_gather, x, spec.allocate(x, shape).zero_(), mask_hat)
    length = int(mask_hat[-1]) if len(x) else 0
    if not 0 <= length <= len(x):
        raise BadIndexError
    return on_sequences(steps.compress_gather, x, empty(x, resized(x, 0, length), spec.dtype), mask_hat)


define(
    Op(
        schema="paper_compress_gather(Tensor x, Index mask_hat, *, SymInt? size=None) -> Tensor",
        tags=Tags.SYNCS,
        check=_check_compress_gather,
        shape=compressed_shape,
        planner=with_pipelines(compress_gather),
        explain=lambda spec, x, mask_hat, size: _check_rises("mask_hat", mask_hat),
        derivative=Compress,
        vmap=ALONG_FIRST,
    )
)


def _check_csr_gather(call: Call) -> Spec:
    csr.check_terms(call.x, call.col, call.values)
    dtype = product_dtype(torch.promote_types(call.values.dtype, call.x.dtype), call.out_dtype)
    return Spec(dtype, ("x", "col", "values"))


def _csr_gather_shape(_: Spec, x: Tensor, col: Tensor, values: Tensor) -> Shape:
    check_vector("values", values, col.shape[0], "col")
    return col.shape


def _explain_csr_gather(_: Spec, x: Tensor, col: Tensor, values: Tensor) -> None:
    csr.check_col_values(col, len(x))


def _plan_csr_gather(spec: Spec, backend: Backend) -> Launch:
    types, views = csr.plan_parts(spec.col.dtype, spec.values.dtype, spec.x.dtype, spec.dtype)
    gather = backend.plan("paper.gather_steps.plan_csr_gather", types)

    def launch(shape: Shape, x: Tensor, col: Tensor, values: Tensor) -> Tensor:
        result = spec.allocate(x, shape)
        if col.numel() and x.numel():
            gather(col.contiguous(), *views(values, x, result))
        elif col.numel():
            backend.require(
                lambda: col.new_zeros((), dtype=torch.bool), PAST_EMPTY, lambda: csr.check_col_values(col, 0)
            )
        return result

    return launch


_SCHEMA = "paper_csr_gather(Tensor values, Index col, Tensor x, *, ScalarType? out_dtype=None) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check_csr_gather,
        shape=_csr_gather_shape,
        planner=_plan_csr_gather,
        explain=_explain_csr_gather,
        derivative=VectorProduct,
        vmap=ONE_BY_ONE,
    )
)


def _check_gather_spmv(call: Call) -> Spec:
    check_data("z_hat", call.z_hat)
    csr.check_crow(call.crow, call.z_hat)
    return paper_spec(call, call.z_hat.dtype, "z_hat", "crow")


@with_pipelines
def _gather_spmv(spec: Spec, steps: Pipelines, shape: Shape, z_hat: Tensor, crow: Tensor) -> Tensor:
    result = spec.allocate(z_hat, shape)
    if z_hat.numel() and result.numel():
        return on_sequences(steps.gather_spmv, z_hat, result, crow)
    steps.backend.require(
        lambda: (crow[0] == 0) & (crow[-1] == len(z_hat)) & (crow[:-1] <= crow[1:]).all(),
        PAST_EMPTY,
        lambda: csr.check_crow_values(crow, len(z_hat)),
    )
    return result.zero_()


define(
    Op(
        schema="paper_gather_spmv(Tensor z_hat, Index crow) -> Tensor",
        check=_check_gather_spmv,
        shape=lambda spec, z_hat, crow: resized(z_hat, 0, csr.rows_of(crow)),
        planner=_gather_spmv,
        explain=lambda spec, z_hat, crow: csr.check_crow_values(crow, len(z_hat)),
        derivative=derivatives.GatherSpmv,
        vmap=ALONG_FIRST,
    )
)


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
