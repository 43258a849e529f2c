"""Each op's inputs, our calls, and the peers' calls. Every peer gets the input form that suits it best.

`loops` and `oracles` import Numba, so they are imported where they are used.
"""

import contextlib
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

import mmvram_torch as mm
from mmvram_bench.cases import verification
from mmvram_bench.cases.segments import UNIFORM, flags_of, offsets_of, random_flags
from mmvram_bench.peers import cub, optional_peers
from mmvram_bench.peers.limits import COPY, Limit, limits
from mmvram_bench.peers.names import HOST_ONLY, IDIOM, LOOP, STATIC_SELECT, TORCH_CSR, UNITS
from mmvram_bench.peers.optional_peers import COMPILED, Run
from mmvram_torch import reference
from mmvram_torch.dispatch.backends import interpreting

_LARGEST_INTEGER = 1000


@dataclass
class Workload:
    device: torch.device
    expected: Any
    """What the two checks of faults take, usually an `Expected`. None if each of `parts` has its own."""
    bytes_moved: int
    """The inputs read and the output written, once each."""
    ours: dict[str, Run]
    peers: dict[str, Run] = field(default_factory=dict)
    optional: dict[str, Callable[[], Run]] = field(default_factory=dict)
    """Makers of the peers that a machine may lack, or that are slow to make. See `enlist`."""
    skipped: dict[str, str] = field(default_factory=dict)
    """The reason for each peer that is absent."""
    variant_bytes: dict[str, int] = field(default_factory=dict)
    """Takes the place of `bytes_moved` for those of ours whose names have one of these endings."""
    parts: Sequence["Workload"] = ()
    """If there are any, a run makes one call for each, and there is no memory limit."""
    context: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext
    """Enter it around the calls, and outside the timing."""
    our_fault: Callable[[Any, Any], str | None] = verification.our_fault
    peer_fault: Callable[[Any, Any], str | None] = verification.peer_fault

    def bytes_of(self, name: str) -> int:
        return next(
            (size for end, size in self.variant_bytes.items() if name.endswith(end)), self.bytes_moved
        )

    def limits(self, with_read: bool = False) -> dict[str, Limit]:
        others = {end: size for end, size in self.variant_bytes.items() if size != self.bytes_moved}
        return limits({"": self.bytes_moved} | others, self.device, with_read)

    def contenders(self) -> dict[str, Run]:
        """Ours, the peers, and a copy that moves as many bytes."""
        return {**self.ours, **self.peers, COPY: self.limits()[COPY].run}

    def enlist(self, why_not_compile: str | None = None) -> None:
        """Moves each optional peer to `peers` if it runs and is right, and to `skipped` if not.

        A compiled peer is always optional: its first call needs a compiler.
        """
        for name in [name for name in self.peers if name.startswith(COMPILED)]:
            self.optional[name] = partial(partial, self.peers.pop(name))
        for name, make in self.optional.items():
            if why_not_compile and name.startswith(COMPILED):
                self.skipped[name] = why_not_compile
                continue
            try:
                result = (run := make())()
                if self.expected and (fault := self.peer_fault(result, self.expected)):
                    raise WrongResultError(f"it {fault}")
            except Exception as error:  # compilers and drivers raise what they like
                self.skipped[name] = reason(error)
            else:
                self.peers[name] = run
        self.optional = {}

    def verify(self) -> None:
        """Raises if we break the contract, or a peer computes something else."""
        if self.expected is None:
            with self.context():
                for part in self.parts:
                    part.verify()
            return
        for name, run in self.ours.items():
            result = run()
            if name != HOST_ONLY and (fault := self.our_fault(result, self.expected)):
                raise WrongResultError(f"{name} is wrong: {fault}")
        for name, run in self.peers.items():
            if fault := self.peer_fault(run(), self.expected):
                raise WrongResultError(f"the peer {name} {fault}")


class WrongResultError(ValueError):
    """A contender's result does not match the oracle's."""


class LeftOutError(Exception):
    """A case cannot be measured. The others go on."""


def reason(error: Exception) -> str:
    """One line."""
    message = next((line.strip() for line in str(error).splitlines() if line.strip()), "")
    if isinstance(error, optional_peers.UnavailableError | WrongResultError):
        return message
    return f"{type(error).__name__}: {message[:200]}"


def our_units(device: torch.device, run: Callable[..., Tensor], variant: str = "") -> dict[str, Run]:
    """The default unit, and before it each of the two where Triton's kernels run."""
    units = {f" {unit}": unit for unit in UNITS if device.type == "cuda" or interpreting()} | {"": "auto"}
    return {f"mmvram{label}{variant}": partial(run, unit=unit) for label, unit in units.items()}


def normal(shape: tuple[int, ...], device: torch.device, seed: int = 0) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).to(device)


class Form(NamedTuple):
    """How n elements are held. Any form but the plain one is raced against torch alone."""

    dtype: torch.dtype = torch.float32
    width: int | None = None
    """d, for a shape of [n / d, d]."""
    dim: int = 0

    def values(self, n: int, device: torch.device, seed: int = 0) -> Tensor:
        shape = (n,) if self.width is None else (max(n // self.width, 1), self.width)
        if self.dtype.is_complex:
            return torch.view_as_complex(normal((*shape, 2), device, seed)).to(self.dtype)
        if self.dtype.is_floating_point:
            return normal(shape, device, seed).to(self.dtype)
        bounds = (-_LARGEST_INTEGER, _LARGEST_INTEGER)
        generator = torch.Generator().manual_seed(seed)
        return torch.randint(*bounds, shape, generator=generator).to(device, self.dtype)

    @property
    def sum_dtype(self) -> torch.dtype:
        return self.dtype if self.dtype.is_floating_point or self.dtype.is_complex else torch.int64


PLAIN = Form()


def _cumsum(x: Tensor) -> Tensor:
    return x.cumsum(0)


def scan(n: int, device: torch.device, form: Form = PLAIN) -> Workload:
    from mmvram_bench.cases import oracles
    from mmvram_bench.peers import loops

    x, dim = form.values(n, device), form.dim
    out = torch.ones_like(x, dtype=form.sum_dtype)
    expected = oracles.running_sums(x, torch.tensor([0, x.shape[dim]]), dim)
    workload = Workload(
        device, expected, x.nbytes + out.nbytes, our_units(device, partial(mm.scan, x, dim, out=out))
    )
    theirs = torch.ones_like(out)
    workload.peers["torch.cumsum"] = partial(torch.cumsum, x, dim, out=theirs)
    if form == PLAIN:
        workload.optional[COMPILED + "cumsum"] = partial(optional_peers.compiled, _cumsum, x)
        if x.is_cpu:
            workload.peers["np.cumsum"] = partial(np.cumsum, x.numpy(), out=theirs.numpy())
            workload.peers[LOOP] = partial(loops.scan, x.numpy(), theirs.numpy())
        else:
            workload.optional["CuPy cumsum"] = partial(optional_peers.cupy_scan, x)
    return workload


def cumsum_and_subtract(x: Tensor, flags: Tensor, dim: int = 0, heads: Tensor | None = None) -> Tensor:
    """Half types go through float32, or nothing of a segment would survive the subtraction.

    A GPU is given `heads`, the places of the flags, since finding them would make the host wait.
    """
    half = x.dtype in (torch.float16, torch.bfloat16)
    sums = x.cumsum(dim, dtype=torch.float32 if half else None)
    heads = flags.nonzero().squeeze(1) if heads is None else heads
    before = sums.index_select(dim, heads) - x.index_select(dim, heads)
    sums.sub_(before.index_select(dim, flags.cumsum(0, dtype=torch.int32).sub_(1)))
    return sums.to(x.dtype) if half else sums


def segmented_scan(
    n: int, density: float, device: torch.device, distribution: str = UNIFORM, form: Form = PLAIN
) -> Workload:
    from mmvram_bench.cases import oracles
    from mmvram_bench.peers import loops

    x, dim = form.values(n, device), form.dim
    offsets = offsets_of(x.shape[dim], density, distribution).to(device)
    flags = flags_of(offsets)
    data = x.nbytes + x.numel() * form.sum_dtype.itemsize
    ours = our_units(device, partial(mm.segmented_scan, x, flags=flags, dim=dim))
    workload = Workload(device, oracles.running_sums(x, offsets, dim), data + flags.nbytes, ours)
    given = flags, dim, None if x.is_cpu else flags.nonzero().squeeze(1)
    workload.peers[IDIOM] = partial(cumsum_and_subtract, x, *given)
    if form == PLAIN:
        ours |= our_units(device, partial(mm.segmented_scan, x, offsets=offsets), ", offsets")
        workload.variant_bytes[", offsets"] = data + offsets.nbytes
        workload.optional[COMPILED + IDIOM] = partial(optional_peers.compiled, cumsum_and_subtract, x, *given)
        if x.is_cpu:
            workload.peers[LOOP] = partial(loops.segmented_scan, x.numpy(), flags.numpy(), np.ones(n, "f"))
        else:
            workload.optional[cub.SCAN_BY_KEY] = partial(cub.scan_by_key, x, flags)
    return workload


def index_add(x: Tensor, ids: Tensor, count: int, dim: int = 0) -> Tensor:
    return x.new_zeros((*x.shape[:dim], count, *x.shape[dim + 1 :])).index_add_(dim, ids, x)


def segmented_sum(
    n: int, density: float, device: torch.device, distribution: str = UNIFORM, form: Form = PLAIN
) -> Workload:
    from mmvram_bench.cases import oracles
    from mmvram_bench.peers import loops

    x, dim = form.values(n, device), form.dim
    offsets = offsets_of(x.shape[dim], density, distribution).to(device)
    lengths = offsets.diff()
    expected = oracles.totals(x, offsets, dim)
    m, ids = len(lengths), torch.repeat_interleave(lengths)
    data = x.nbytes + expected.value.size * form.sum_dtype.itemsize
    ours = our_units(device, partial(mm.segmented_sum, x, offsets=offsets, dim=dim), ", offsets")
    moved = {", offsets": data + offsets.nbytes}
    if form == PLAIN and lengths.all():
        by_flags = partial(mm.segmented_sum, x, flags=flags_of(offsets), num_segments=m)
        ours |= our_units(device, by_flags, ", flags")
        moved[", flags"] = data + n
    workload = Workload(device, expected, min(moved.values()), ours, variant_bytes=moved)
    if x.is_floating_point():
        by_line = offsets.expand(*x.shape[:dim], -1).contiguous()
        workload.peers["torch.segment_reduce"] = partial(
            torch.segment_reduce, x, "sum", offsets=by_line, axis=dim, unsafe=True
        )
    workload.peers["index_add_"] = partial(index_add, x, ids, m, dim)
    if form.width and dim == 0:
        workload.peers["embedding_bag"] = bag(x, offsets)
    if form == PLAIN:
        workload.optional[COMPILED + "index_add_"] = partial(optional_peers.compiled, index_add, x, ids, m)
        if x.is_cpu:
            workload.peers["np.add.reduceat"] = optional_peers.reduceat(np, x.numpy(), offsets.numpy())
            workload.peers[LOOP] = partial(loops.segmented_sum, x.numpy(), offsets.numpy(), np.ones(m, "f"))
        else:
            workload.optional["CuPy add.reduceat"] = partial(optional_peers.cupy_sum, x, offsets)
            workload.optional[cub.SEGMENTED_REDUCE] = partial(cub.sum_by_offsets, x, offsets)
            if ", flags" in moved:  # keys cannot show an empty segment
                workload.optional[cub.REDUCE_BY_KEY] = partial(cub.sum_by_key, x, flags_of(offsets))
    return workload


def bag(x: Tensor, offsets: Tensor) -> Run:
    rows = torch.arange(len(x), device=x.device)
    return partial(embedding_bag, rows, x, offsets, mode="sum", include_last_offset=True)


def masked(x: Tensor, mask: Tensor, dim: int = 0) -> Tensor:
    return x[:, mask] if dim else x[mask]


def _selected(x: Tensor, mask: Tensor, dim: int, size: int) -> Tensor:
    return x.index_select(dim, torch.nonzero_static(mask, size=size).squeeze(1))


def compress(n: int, density: float, device: torch.device, form: Form = PLAIN) -> Workload:
    from mmvram_bench.peers import loops

    x, dim = form.values(n, device), form.dim
    mask = random_flags(x.shape[dim], density, device)
    kept = np.flatnonzero(mask.cpu().numpy())
    value = reference.widen(x.cpu().index_select(dim, torch.from_numpy(kept)))
    # Of wide rows, only those that are kept need be read.
    read = value.size if form.width and dim == 0 else x.numel()
    moved = (read + value.size) * x.element_size() + mask.nbytes
    ours = our_units(device, partial(mm.compress, x, mask, dim=dim))
    workload = Workload(device, reference.Expected(value, np.zeros(value.shape)), moved, ours)
    workload.peers["x[mask]"] = partial(masked, x, mask, dim)
    if x.is_cpu:
        workload.peers["nonzero and index_select"] = lambda: x.index_select(dim, mask.nonzero().squeeze(1))
    else:  # given the result's size, neither side waits
        ours |= our_units(device, partial(mm.compress, x, mask, dim=dim, size=len(kept)), ", sized")
        workload.optional[STATIC_SELECT] = lambda: partial(_selected, x, mask, dim, len(kept))
    if form == PLAIN:
        workload.optional[COMPILED + "x[mask]"] = partial(optional_peers.compiled, masked, x, mask)
        if x.is_cpu:
            workload.peers["np.compress"] = partial(np.compress, mask.numpy(), x.numpy())
            workload.peers[LOOP] = partial(loops.compress, x.numpy(), mask.numpy(), np.ones(len(kept), "f"))
        else:
            workload.optional["CuPy x[mask]"] = partial(optional_peers.cupy_compress, x, mask)
            workload.optional[cub.SELECT] = partial(cub.select, x, mask)
    return workload


def diff(n: int, device: torch.device) -> Workload:
    x = PLAIN.values(n, device)
    out = x.clone()

    def subtract() -> Tensor:  # quicker than torch.diff, whose `prepend` copies x
        torch.sub(x[1:], x[:-1], out=out[1:])
        return out

    ours = our_units(device, partial(mm.diff, x))
    return Workload(device, reference.diff(x), 2 * x.nbytes, ours, {"torch.sub": subtract})


def revert(n: int, density: float, device: torch.device) -> Workload:
    x_hat = PLAIN.values(n, device).cumsum(0)
    flags = random_flags(n, density, device)
    f_hat = flags.cumsum(0, dtype=torch.int32)
    w = x_hat[flags.roll(-1)]
    padded = torch.cat([w.new_zeros(2), w])
    ours: dict[str, Run] = {"mmvram": partial(mm.revert, x_hat, f_hat, w)}
    peers: dict[str, Run] = {"index_select and subtract": lambda: x_hat - padded.index_select(0, f_hat)}
    return Workload(device, reference.revert(x_hat, f_hat, w), 3 * x_hat.nbytes + w.nbytes, ours, peers)


def as_scipy(A: Tensor) -> scipy.sparse.csr_array:
    """It shares the arrays of a CSR tensor on the CPU."""
    arrays = (array.cpu().numpy() for array in (A.values(), A.col_indices(), A.crow_indices()))
    return scipy.sparse.csr_array(tuple(arrays), shape=tuple(A.shape))


def _product(A: Tensor, x: Tensor) -> reference.Expected:
    """For finite float32, SciPy in float64 is as good an oracle as the reference, and far quicker."""
    if A.dtype != torch.float32 or not A.values().isfinite().all():
        return reference.spmv(A, x)
    wide, vector = as_scipy(A.double()), reference.widen(x)
    value = wide @ vector
    np.abs(wide.data, out=wide.data)
    return reference.Expected(value, wide @ np.abs(vector), reference.SINGLE_BOUND)


def spmv(matrix: Tensor, device: torch.device, also_planned: bool = False) -> Workload:
    """Peers that lack the matrix's dtype are skipped. On a GPU, torch's product is cuSPARSE's."""
    index = torch.int32 if max(matrix.values().numel(), *matrix.shape) < 2**31 else torch.int64
    crow = matrix.crow_indices().to(index)
    col = matrix.col_indices().to(index)
    values = matrix.values()
    A = torch.sparse_csr_tensor(crow, col, values, matrix.shape, check_invariants=False).to(device)
    x = PLAIN.values(A.shape[1], device)
    x = (x if A.is_floating_point() or A.is_complex() else (8 * x).long()).to(A.dtype)
    moved = crow.nbytes + col.nbytes + values.nbytes + x.element_size() * sum(A.shape)
    ours = our_units(device, partial(mm.spmv, A, x), ", unplanned" * also_planned)
    if also_planned:
        ours["mmvram, planned"] = partial(operator.matmul, mm.SparseMatrix(A), x)
    workload = Workload(device, _product(A, x), moved, ours)
    blas_type = A.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128)
    lacking = f"it has no product in {str(A.dtype).removeprefix('torch.')}"
    if blas_type or (A.is_cuda and A.is_floating_point()):
        workload.peers[TORCH_CSR] = partial(torch.mv, A, x)
    else:
        workload.skipped[TORCH_CSR] = lacking
    if not x.is_cpu:
        workload.optional["CuPy CSR"] = partial(optional_peers.cupy_product, A, x)
        return workload
    if blas_type or A.dtype == torch.int64:
        workload.peers["SciPy CSR"] = partial(as_scipy(A).dot, x.numpy())
    else:
        workload.skipped["SciPy CSR"] = lacking
    workload.optional[optional_peers.MKL] = partial(optional_peers.mkl_product, A, x)
    return workload
