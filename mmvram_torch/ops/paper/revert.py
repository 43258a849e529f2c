"""`revert`."""

from torch import Tensor

from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import define
from mmvram_torch.ops.common.checks import DATA_TYPES, INTEGERS, check_shape, check_tensor, check_vector
from mmvram_torch.ops.common.index_values import entry, first_where, run_checked
from mmvram_torch.ops.common.lanes import Lanes, as_real
from mmvram_torch.ops.common.outputs import result_for


@define("revert", "Tensor x_hat, Tensor f_hat, Tensor w")
def revert(launch: bool, x_hat: Tensor, f_hat: Tensor, w: Tensor) -> Tensor:
    check_tensor("x_hat", x_hat, DATA_TYPES)
    check_tensor("f_hat", f_hat, INTEGERS, x_hat)
    check_tensor("w", w, DATA_TYPES, x_hat)
    if x_hat.dim() == 0 or w.dim() == 0:
        raise ValueError(f"x_hat and w must have at least one dimension, got {x_hat.dim()} and {w.dim()}")
    check_vector("f_hat", f_hat, x_hat.shape[0], "x_hat")
    check_shape("w", w, (w.shape[0], *x_hat.shape[1:]))
    if w.dtype != x_hat.dtype:
        raise TypeError(f"w must have x_hat's dtype, {x_hat.dtype}, got {w.dtype}")
    result = result_for(launch, x_hat, x_hat.shape, x_hat.dtype, None)
    if launch and x_hat.numel():
        backend = backend_for(x_hat)
        source, totals = as_real(x_hat), as_real(w)
        lanes = Lanes(0, source, totals)
        arguments = lanes.read(source), lanes.write(as_real(result)), f_hat, lanes.read(totals)
        run_checked(
            backend, lambda: _check_values(f_hat, len(w)), lambda: backend.launchers.revert(*arguments)
        )
    return result


def _check_values(f_hat: Tensor, totals: int) -> None:
    f_hat = f_hat.long()
    first = int(f_hat[0])
    if first not in (0, 1):
        raise ValueError(f"f_hat must be a scan of flags, starting at 0 or 1, got {entry('f_hat', f_hat, 0)}")
    if (i := first_where((f_hat < first) | (f_hat > first + totals))) is not None:
        raise IndexError(
            f"f_hat must be in [{first}, {first + totals}], as w has {totals} entries, "
            f"got {entry('f_hat', f_hat, i)}"
        )
