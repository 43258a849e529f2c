"""Each op's inputs, our calls, and the peers' calls. Every peer gets the input form that suits it best."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch import reference

Run = Callable[[], Any]

COPY = "copy"
# Peers only have to show that they compute the same thing: some of them cancel badly.
_PEER_TOLERANCE = 1e-2


@dataclass
class Workload:
    device: torch.device
    expected: reference.Expected
    bytes_moved: int
    """The inputs read and the output written, once each."""
    ours: dict[str, Run]
    peers: dict[str, Run] = field(default_factory=dict)

    def contenders(self) -> dict[str, Run]:
        """Ours, the peers, and a copy that moves as many bytes."""
        source = torch.ones(max(self.bytes_moved // 8, 1), device=self.device)
        return {**self.ours, **self.peers, COPY: partial(torch.empty_like(source).copy_, source)}

    def verify(self) -> None:
        """Raises if we break the contract, or a peer computes something else."""
        for name, run in self.ours.items():
            if fault := reference.mismatch(run(), self.expected):
                raise WrongResultError(f"{name} is wrong: {fault}")
        # A peer may overflow on the way where we do not.
        finite = np.isfinite(self.expected.value) & (self.expected.magnitude < np.finfo(np.float32).max)
        tolerance = _PEER_TOLERANCE * max(self.expected.magnitude.max(initial=0), 1)
        for name, run in self.peers.items():
            errors = np.abs(reference.widen(torch.as_tensor(run()))[finite] - self.expected.value[finite])
            if not (errors <= tolerance).all():
                raise WrongResultError(f"the peer {name} is off by {errors.max():.3g}")


class WrongResultError(ValueError):
    """A contender's result does not match the oracle's."""


def our_units(device: torch.device, run: Callable[..., Tensor], variant: str = "") -> dict[str, Run]:
    """Both units on a GPU; the CPU has one."""
    units = {" mmu": "mmu", " vector": "vector"} if device.type == "cuda" else {"": "auto"}
    return {f"mmvram{label}{variant}": partial(run, unit=unit) for label, unit in units.items()}


def _values(n: int, device: torch.device) -> Tensor:
    return torch.randn(n, generator=torch.Generator().manual_seed(0)).to(device)


def random_flags(n: int, density: float, device: torch.device) -> Tensor:
    flags = torch.rand(n, generator=torch.Generator().manual_seed(1)) < density
    flags[0] = True
    return flags.to(device)


def scan(n: int, device: torch.device) -> Workload:
    x = _values(n, device)
    out = torch.full_like(x, torch.nan)
    peers: dict[str, Run] = {"torch.cumsum": partial(torch.cumsum, x, 0, out=out)}
    return Workload(
        device, reference.scan(x), 2 * x.nbytes, our_units(device, partial(mm.scan, x, out=out)), peers
    )


def _cumsum_and_subtract(x: Tensor, flags: Tensor) -> Tensor:
    sums, heads = x.cumsum(0), flags.nonzero().squeeze(1)
    return sums.sub_((sums[heads] - x[heads]).index_select(0, flags.cumsum(0, dtype=torch.int32).sub_(1)))


def segmented_scan(n: int, density: float, device: torch.device) -> Workload:
    x, flags = _values(n, device), random_flags(n, density, device)
    ours = our_units(device, partial(mm.segmented_scan, x, flags=flags))
    peers: dict[str, Run] = {"cumsum and subtract": partial(_cumsum_and_subtract, x, flags)}
    return Workload(device, reference.segmented_scan(x, flags=flags), 2 * x.nbytes + n, ours, peers)


def segmented_sum(n: int, density: float, device: torch.device) -> Workload:
    x, flags = _values(n, device), random_flags(n, density, device)
    offsets, ids = torch.from_numpy(reference.to_offsets(flags=flags)).to(device), flags.cumsum(0) - 1
    m = len(offsets) - 1
    ours = our_units(device, partial(mm.segmented_sum, x, offsets=offsets), ", offsets")
    ours |= our_units(device, partial(mm.segmented_sum, x, flags=flags, num_segments=m), ", flags")
    peers: dict[str, Run] = {
        "torch.segment_reduce": partial(torch.segment_reduce, x, "sum", offsets=offsets, unsafe=True),
        "index_add_": lambda: x.new_zeros(m).index_add_(0, ids, x),
    }
    if x.is_cpu:
        peers["np.add.reduceat"] = partial(np.add.reduceat, x.numpy(), offsets[:-1].numpy())
    moved = x.nbytes + min(offsets.nbytes, n) + 4 * m
    return Workload(device, reference.segmented_sum(x, offsets=offsets), moved, ours, peers)


def compress(n: int, density: float, device: torch.device) -> Workload:
    x, mask = _values(n, device), random_flags(n, density, device)
    peers: dict[str, Run] = {"x[mask]": lambda: x[mask]}
    if x.is_cpu:
        peers["np.compress"] = partial(np.compress, mask.numpy(), x.numpy())
    moved = x.nbytes + n + 4 * int(mask.sum())
    return Workload(
        device, reference.compress(x, mask), moved, our_units(device, partial(mm.compress, x, mask)), peers
    )


def diff(n: int, device: torch.device) -> Workload:
    x = _values(n, device)
    out = x.clone()

    def subtract() -> Tensor:  # quicker than torch.diff, whose `prepend` copies x
        torch.sub(x[1:], x[:-1], out=out[1:])
        return out

    return Workload(
        device,
        reference.diff(x),
        2 * x.nbytes,
        our_units(device, partial(mm.diff, x)),
        {"torch.sub": subtract},
    )


def revert(n: int, density: float, device: torch.device) -> Workload:
    x_hat, flags = _values(n, device).cumsum(0), random_flags(n, density, device)
    f_hat, w = flags.cumsum(0, dtype=torch.int32), x_hat[flags.roll(-1)]
    padded = torch.cat([w.new_zeros(2), w])
    ours: dict[str, Run] = {"mmvram": partial(mm.revert, x_hat, f_hat, w)}
    peers: dict[str, Run] = {"index_select and subtract": lambda: x_hat - padded.index_select(0, f_hat)}
    return Workload(device, reference.revert(x_hat, f_hat, w), 3 * x_hat.nbytes + w.nbytes, ours, peers)


def spmv(matrix: Tensor, device: torch.device) -> Workload:
    """Peers that lack the matrix's dtype are left out."""
    index = torch.int32 if max(matrix.values().numel(), *matrix.shape) < 2**31 else torch.int64
    crow, col, values = matrix.crow_indices().to(index), matrix.col_indices().to(index), matrix.values()
    A = torch.sparse_csr_tensor(crow, col, values, matrix.shape, check_invariants=False).to(device)
    x = _values(A.shape[1], device)
    x = (x if A.is_floating_point() or A.is_complex() else (8 * x).long()).to(A.dtype)
    moved = crow.nbytes + col.nbytes + values.nbytes + x.element_size() * sum(A.shape)
    workload = Workload(device, reference.spmv(A, x), moved, our_units(device, partial(mm.spmv, A, x)))
    blas_type = A.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128)
    if blas_type or (A.is_cuda and A.is_floating_point()):
        workload.peers["torch CSR"] = partial(torch.mv, A, x)
    if x.is_cpu and (blas_type or A.dtype == torch.int64):
        rival = scipy.sparse.csr_array((values.numpy(), col.numpy(), crow.numpy()), shape=tuple(A.shape))
        workload.peers["SciPy CSR"] = partial(rival.dot, x.numpy())
    return workload
