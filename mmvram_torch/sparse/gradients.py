"""A sparse tensor's stored values, joined to autograd so that their gradient takes O(nnz) memory."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.internals import constructor_values, gradient_hooks, uncoalesced
from mmvram_torch.sparse.repeats import in_csr_order


def stored_values(A: Tensor) -> Tensor:
    """In the order in which A stores them, repeats included."""
    if A.layout == torch.sparse_coo and not A.is_coalesced():
        return _UncoalescedValues.apply(A) if A.requires_grad else uncoalesced(A)[1]
    if (node := A.grad_fn) is None or not torch.is_grad_enabled():
        return A.values()
    if (values := constructor_values(A)) is None:
        return A.values()
    # All of A's products share one view, so that a hook sees the sum of their gradients.
    shared: Any = node.metadata
    if __name__ not in shared:
        shared[__name__] = _with_hooks_of(A, values)
    return shared[__name__]


def compressed_indices(A: Tensor) -> tuple[Tensor, Tensor]:
    if A.layout in (torch.sparse_csr, torch.sparse_bsr):
        return A.crow_indices(), A.col_indices()
    return A.ccol_indices(), A.row_indices()


def _with_hooks_of(A: Tensor, values: Tensor) -> Tensor:
    """The gradient goes round A, so its hooks are run here. Holding A itself would make a cycle."""
    hooks, pattern = gradient_hooks(A), A.detach()

    def run_hooks(grad: Tensor | None) -> Tensor | None:
        if grad is None or not hooks:
            return None
        indices = compressed_indices(pattern)
        whole = torch.sparse_compressed_tensor(
            *indices, grad.clone(), pattern.shape, layout=pattern.layout, check_invariants=False
        )
        for hook in [*hooks.values()]:
            whole = whole if (changed := hook(whole)) is None else changed
        if whole.layout != pattern.layout or not all(map(torch.equal, compressed_indices(whole), indices)):
            raise ValueError("a hook on A must return a gradient with A's layout and indices")
        return stored_values(whole)

    view = values.view_as(values)
    view.register_hook(run_hooks)
    return view


class _UncoalescedValues(torch.autograd.Function):
    """Torch differentiates only coalesced values, and coalescing would round the sums of repeats."""

    @staticmethod
    def forward(ctx: Any, A: Tensor) -> Tensor:
        indices, values = (array.clone() for array in uncoalesced(A))
        ctx.indices, ctx.shape = indices, A.shape
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        """Each repeat of an entry has that entry's gradient, so only the first is taken."""
        order, is_new = in_csr_order(ctx.indices[0], ctx.indices[1], ctx.shape)
        firsts = order[is_new]
        return torch.sparse_coo_tensor(
            ctx.indices[:, firsts], grad[firsts], ctx.shape, is_coalesced=True, check_invariants=False
        )
