"""Derivatives of scans and of the recurrence."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import may_be_differentiated
from mmvram_torch.dispatch.broadcasting import summed_to
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.checks import is_one, working_dtype
from mmvram_torch.ops.common.rules import PRODUCT, SegmentRule, sum_of, widened
from mmvram_torch.ops.scan import logsumexp
from mmvram_torch.ops.scan.initial import entering, initial_shape, number_dtype


class Scan(SegmentRule):
    """A product's derivative is a recurrence, which divides by nothing, and so is right at zeros.

    That of max or min goes to the latest of tied elements, as in `torch.cummax`.
    """

    def keeps(self) -> tuple[str, ...]:
        return () if self.op == "sum" else ("x",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        if grad.dim() == 0:
            return (grad * (not self.exclusive) * self._scalar_is_covered(grad),)
        along = self.along(grad.device)
        back = along.backwards
        if self.op == "sum":
            dtype = torch.promote_types(grad.dtype, self.x.dtype)
            if self.exactness:  # it must be rounded only once
                grad = grad if self.x.dtype.is_complex else grad.real
                dtype = self.x.dtype
            return (back.scan(grad, exclusive=self.exclusive, out_dtype=dtype, **self.kernel),)
        grad = widened(grad, self.x.dtype)
        grad = back.previous(grad, 0) if self.exclusive else grad
        if self.op == "logsumexp":
            return (logsumexp.backward(self.x, grad, along),)
        if self.op == "prod":
            x = widened(self.x, PRODUCT).conj()
            return (along.scan(x, op="prod", exclusive=True) * back.recur(back.previous(x, 0), grad),)
        return (_by_records(self.x.detach(), grad, along, self.op, True),)

    def forward(self, tangent: Tensor) -> Tensor:
        if self.op == "sum":
            return self.again(x=tangent)
        if tangent.dim() == 0:
            return tangent * (not self.exclusive) * self._scalar_is_covered(tangent)
        along = self.along(tangent.device)
        tangent = widened(tangent)
        if self.op == "prod":
            x = widened(self.x, PRODUCT)
            result = along.recur(x, tangent * along.scan(x, op="prod", exclusive=True))
        elif self.op == "logsumexp":
            result = logsumexp.forward(self.x, tangent, along)
        else:
            result = _by_records(self.x.detach(), tangent, along, self.op, False)
        return along.previous(result, 0) if self.exclusive else result

    def _scalar_is_covered(self, like: Tensor) -> Tensor:
        return self.along(like.device, (1,)).covered(like.new_ones(1)).squeeze(0)


def _by_records(x: Tensor, values: Tensor, along: Along, op: str, is_adjoint: bool) -> Tensor:
    """Spreads the value of each new extreme over the elements at which it leads, or sums it back."""
    if along.is_scattered:
        sorted_along, order = along.gathered()
        x, values = (OPS.segmented_expand(tensor, index=order, dim=along.dim) for tensor in (x, values))
        result = _by_records(x, values, sorted_along, op, is_adjoint)
        return OPS.segmented_sum(result, index=order, dim=along.dim, num_segments=order.shape[0])
    records = (x == along.scan(x, op=op)) | x.isnan()
    # A flag marks a run's lowest index, and in reverse a record is its highest.
    flags = along.backwards.roll(records) if along.reverse else records
    runs = along.by_flags(flags)
    if is_adjoint:
        return torch.where(records, runs.backwards.scan(along.covered(values)), 0)
    return along.covered(runs.scan(torch.where(records, values, 0)))


class Recurrence(SegmentRule):
    inputs = ("a", "b", "initial")

    def keeps(self) -> tuple[str, ...]:
        return "a", "initial", "result"

    def backward(self, grad: Tensor) -> tuple[Tensor | None, ...]:
        along = self.along(grad.device, grad.shape)
        a = self._factors(grad).conj()
        in_one_step = not (may_be_differentiated() or grad.is_complex() or along.is_scattered)
        grad_a, adjoint = (self._in_one_step if in_one_step else self._by_ops)(a, grad, along)
        if in_one_step and self.initial is not None and not along.given and grad.numel():
            return grad_a, adjoint, self._at_first_step(a, grad_a, adjoint, along)
        grad_initial = None
        if grad_a is not None and self.initial is not None:
            grad_a = along.covered(
                torch.where(along.continues, grad_a, adjoint * self._entering(along).conj())
            )
        if "initial" in self.needed:
            shape = self._initial_shape(along)
            firsts = along.covered(torch.where(along.continues, 0, a * adjoint))
            firsts = firsts if is_one(shape[along.dim]) else along.sum(firsts, shape[along.dim])
            grad_initial = summed_to(firsts, shape).reshape(self.initial.shape)
        return grad_a, adjoint, grad_initial

    def _at_first_step(
        self, a: Tensor, grad_a: Tensor | None, adjoint: Tensor, along: Along
    ) -> Tensor | None:
        """With no segments, `initial` meets one step alone. Mends `grad_a` there, and gives its gradient."""
        first = -1 if along.reverse else 0
        entering = adjoint.narrow(along.dim, first, 1)
        if grad_a is not None:
            grad_a.narrow(along.dim, first, 1).copy_(entering * self._entering(along))
        if "initial" not in self.needed:
            return None
        firsts = a.narrow(along.dim, first, 1) * entering
        return summed_to(firsts, self._initial_shape(along)).reshape(self.initial.shape)

    def _by_ops(self, a: Tensor, grad: Tensor, along: Along) -> tuple[Tensor | None, Tensor]:
        """The gradients of a and b, as if there were no initial state."""
        back = along.backwards
        # A segment ignores its first factor, so the one that rolls in from another does no harm.
        later = a if is_one(a.shape[along.dim]) else back.roll(a)
        adjoint = back.recur(later, widened(grad)).to(widened(grad).dtype)
        if "a" not in self.needed:
            return None, adjoint
        return torch.where(
            along.continues, adjoint * along.previous(widened(self.result), 0).conj(), 0
        ), adjoint

    def _in_one_step(self, a: Tensor, grad: Tensor, along: Along) -> tuple[Tensor | None, Tensor]:
        """`_by_ops` with no temporaries. It rounds to 16 bits only if nothing is left to do."""
        inputs = [self.arguments[name] for name in self.needed]
        are_final = self.initial is None and all(
            x.dtype == grad.dtype and x.shape == grad.shape for x in inputs
        )
        y = self.result if "a" in self.needed else None
        grad_a, adjoint = OPS._recurrence_gradients(
            a if a.shape == grad.shape else a.expand(grad.shape),
            grad,
            y,
            **along.given,
            dim=along.dim,
            reverse=along.reverse,
            out_dtype=grad.dtype if are_final else working_dtype(grad.dtype),
        )
        return None if y is None else grad_a, adjoint

    def forward(self, a: Tensor | None, b: Tensor | None, initial: Tensor | None) -> Tensor:
        result = self.result
        along = self.along(result.device, result.shape)
        factors = self._factors(result)
        by_initial = None
        if initial is not None:
            states = entering(along, initial.reshape(self._initial_shape(along)))
            by_initial = torch.where(along.continues, 0, factors * widened(states))
        terms = sum_of(None if a is None else a * self._states(along), b, by_initial)
        return along.recur(factors, widened(terms).expand(result.shape))

    def _factors(self, like: Tensor) -> Tensor:
        """With the result's rank."""
        a = self.a if isinstance(self.a, Tensor) else like.new_full((), self.a, dtype=number_dtype(self.a))
        return a.reshape(*[1] * (like.dim() - a.dim()), *a.shape)

    def _initial_shape(self, along: Along) -> tuple[int, ...]:
        return initial_shape(self.initial.shape, along.shape, along.dim, bool(along.given))

    def _entering(self, along: Along) -> Tensor:
        return entering(along, self.initial.reshape(self._initial_shape(along)))

    def _states(self, along: Along) -> Tensor:
        """What each factor multiplied."""
        return along.previous(widened(self.result), 0 if self.initial is None else self._entering(along))


class Diff(SegmentRule):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS.diff(grad.flip(self.dim), self.dim, **self.kernel).flip(self.dim),)

    def forward(self, tangent: Tensor) -> Tensor:
        return self.again(x=tangent)
