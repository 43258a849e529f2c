"""Products, which no vector instruction can compute, by scans of the school method's terms."""

import numpy as np

from mmvram_torch.model.block_scan import seg_scan
from mmvram_torch.model.checks import (
    check_integer,
    check_range,
    check_row_pointers,
    check_same_length,
    check_vectors,
)
from mmvram_torch.model.core import procedure
from mmvram_torch.model.machine import Machine
from mmvram_torch.model.scans import diff, scan, scd
from mmvram_torch.model.vector import Vector


def _terms(m: Machine, a: Vector, b: Vector, bound: int | None) -> tuple[Vector, int]:
    """The terms that sum to each a·b, and how many a product has. Both factors give up b's sign."""
    bound = b.bound if bound is None else bound
    if bound is None:
        raise ValueError(
            f"bound must give the largest magnitude in {b.name}, which is not an input; got None"
        )
    bits = max(check_integer("bound", bound, 0).bit_length(), 1)
    check_range(f"bound={bound}", b, -bound, bound)
    negative = m.less(b, 0)
    positive = m.not_(negative)
    a, b = (m.sub(m.mask(factor, positive), m.mask(factor, negative)) for factor in (a, b))
    return m.partials(a, b, bits), bits


def _scan_groups(m: Machine, x: Vector, length: int) -> Vector:
    flags = m.constant(np.arange(len(x)) % length == 0, "starts")
    return seg_scan(m, x, flags, longest=length)


@procedure
def integer_product(m: Machine, a: Vector, b: Vector, *, bound: int | None = None) -> Vector:
    """The product of two words, in O(log_s B) steps. A computed b needs `bound`, its largest magnitude."""
    check_same_length("integer_product", a, b)
    if len(a) != 1:
        raise ValueError(f"integer_product takes one word each, got {len(a)}; see elementwise_product")
    return scan(m, _terms(m, a, b, bound)[0])[-1:]


@procedure
def elementwise_product(m: Machine, x: Vector, y: Vector, *, bound: int | None = None) -> Vector:
    """The paper's Mult: x[i]·y[i] in O(log_s B) steps, whatever n. `bound` is as in `integer_product`."""
    check_same_length("elementwise_product", x, y)
    terms, bits = _terms(m, x, y, bound)
    return m.strided(_scan_groups(m, terms, bits)[bits - 1 :], (len(x),), (bits,))


@procedure
def matrix_product(m: Machine, a: Vector, b: Vector, *, bound: int | None = None) -> Vector:
    """a @ b, in O(log_s nB) steps. `bound` is as in `integer_product`."""
    check_vectors("matrix_product", a, b)
    if len(a.shape) != 2 or len(b.shape) != 2 or a.shape[1] != b.shape[0]:
        raise ValueError(f"matrix_product needs shapes (r, k) and (k, c), got {a.shape} and {b.shape}")
    (rows, inner), columns = a.shape, b.shape[1]
    if inner == 0:
        return m.constant(np.zeros((rows, columns), np.int8), "zeros")
    copies_of_a = m.strided(a, (columns, rows, inner), (0, inner, 1))
    columns_of_b = m.strided(b, (columns, rows, inner), (1, 0, columns))
    products = elementwise_product(m, copies_of_a, columns_of_b, bound=b.bound if bound is None else bound)
    sums = _scan_groups(m, products, inner)
    return m.strided(sums[inner - 1 :], (rows, columns), (inner, rows * inner))  # they came column by column


@procedure
def csr_gather(m: Machine, val: Vector, col: Vector, x: Vector, *, bound: int | None = None) -> Vector:
    """val[i]·x[col[i]]. A computed `val` needs `bound`."""
    check_same_length("csr_gather", val, col)
    return elementwise_product(m, m.gather(x, col), val, bound=bound)


@procedure
def gather_spmv(m: Machine, z_hat: Vector, row: Vector) -> Vector:
    """The scan `z_hat` at the end of each row, and 0 for the empty rows that lead."""
    check_vectors("gather_spmv", z_hat, row)
    check_row_pointers(row, len(z_hat))
    return m.gather(m.join(m.constant([0], "0"), z_hat), row[1:])


@procedure
def spmv(m: Machine, row: Vector, col: Vector, val: Vector, x: Vector, *, bound: int | None = None) -> Vector:
    """The main text's CSR SpMV: Gather, Mult, SCD. Flags cannot show an empty row, so those are put back."""
    products = csr_gather(m, val, col, x, bound=bound)
    check_vectors("spmv", row)
    check_row_pointers(row, len(val))
    filled = m.less(row[:-1], row[1:])
    flags = m.scatter(filled, m.mask(m.add(row[:-1], 1), filled), len(val))
    sums = scd(m, products, flags)
    return m.gather(m.join(m.constant([0], "0"), sums), m.mask(scan(m, filled), filled))


@procedure
def spmv_appendix(
    m: Machine, row: Vector, col: Vector, val: Vector, x: Vector, *, bound: int | None = None
) -> Vector:
    """The appendix's CSR SpMV, which the paper times: CsrGather, Scan, GatherSpMV, Diff."""
    return diff(m, gather_spmv(m, scan(m, csr_gather(m, val, col, x, bound=bound)), row))
