"""Sparse products and sparse attention. A peer has the matrix in CSR, and each entry's row."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import embedding_bag, scaled_dot_product_attention

from mmvram_bench.survey.ways.common import Ways, segments_of, upright
from mmvram_torch.samples import Call


def product(call: Call) -> Ways:
    (A, x), rows = call.operands, segments_of(call).ids
    crow, col, values = A.crow_indices(), A.col_indices(), A.values()

    def by_index_add() -> Tensor:
        terms = x.index_select(0, col) * upright(values, x.dim(), 0)
        return x.new_zeros((A.shape[0], *x.shape[1:])).index_add_(0, rows, terms)

    def by_bags() -> Tensor:
        table = x if x.dim() == 2 else x[:, None]
        result = embedding_bag(
            col, table, crow, mode="sum", per_sample_weights=values, include_last_offset=True
        )
        return result if x.dim() == 2 else result[:, 0]

    def by_reducing_kernel() -> Tensor:
        return torch.sparse.mm(A, x, "sum") if x.dim() == 2 else torch.sparse.mm(A, x[:, None], "sum")[:, 0]

    ways: Ways = {"index_select and index_add_": by_index_add}
    if A.is_floating_point():
        ways["torch CSR"] = partial(torch.mv if x.dim() == 1 else torch.mm, A, x)
        ways["embedding_bag"] = by_bags
        ways['torch.sparse.mm with "sum"'] = by_reducing_kernel
    return ways


def sampled_product(call: Call) -> Ways:
    (A, P, Q), rows = call.operands, segments_of(call).ids
    col = A.col_indices()
    ways: Ways = {
        "index_select, mul and sum": lambda: (P.index_select(0, rows) * Q.index_select(0, col)).sum(-1)
    }
    if A.is_floating_point():
        ways["sampled_addmm"] = lambda: torch.sparse.sampled_addmm(A, P, Q.T, beta=0).values()
    return ways


def attention(call: Call) -> Ways:
    q, k, v, pattern = call.operands
    sdpa = partial(scaled_dot_product_attention, q, k, v, enable_gqa=call.keywords["enable_gqa"])

    def by_cudnn() -> Tensor:
        with sdpa_kernel(SDPBackend.CUDNN_ATTENTION):
            return sdpa()

    if pattern.nnz == q.shape[-2] * k.shape[-2] and not call.keywords.get("is_causal"):
        return {"SDPA": sdpa} | ({"cuDNN SDPA": by_cudnn} if q.is_cuda else {})
    allowed = pattern.to_dense().to(q.device)
    allowed = allowed.tril() if call.keywords.get("is_causal") else allowed
    # SDPA would turn a boolean mask into this one at every call.
    mask = q.new_zeros(allowed.shape).masked_fill_(~allowed, -torch.inf)
    return {"masked SDPA": partial(sdpa, attn_mask=mask)}
