"""The private names by which DDP and FSDP mark a module, and are told to leave a tensor alone."""

from collections.abc import Iterable

from torch import Tensor

MANAGED_BY_FSDP = "_is_fsdp_managed_module"
"""Both generations of FSDP set this attribute on each module that they take over."""


def exempt_from_broadcasts(tensors: Iterable[Tensor]) -> None:
    """From DDP's mixed precision, and from the first FSDP's `sync_module_states`."""
    for tensor in tensors:
        vars(tensor).update(_ddp_ignored=True, _fsdp_synced=True)
