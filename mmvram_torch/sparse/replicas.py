"""Keeps DDP from giving one rank's values to another rank's indices, which it does not see."""

import itertools
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel


def checksum(array: Tensor) -> int:
    return zlib.crc32(
        array.detach().cpu().resolve_conj().flatten().contiguous().view(torch.uint8).numpy().data
    )


def hide_from_ddp(find: Callable[[nn.Module, Any], Iterable[Tensor]]) -> None:
    """Any later DDP leaves alone the tensors that `find(model, process_group)` gives.

    DDP reads names to ignore only from its root module. It adopts that module before it uses them.
    """

    def on_adoption(parent: nn.Module, name: str, model: nn.Module | None) -> None:
        if not isinstance(parent, DistributedDataParallel) or name != "module" or model is None:
            return
        hidden = {id(tensor) for tensor in find(model, parent.process_group)}
        named = itertools.chain(
            model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False)
        )
        names = {name for name, tensor in named if id(tensor) in hidden}
        # DDP also looks for the root's own parameters under a leading dot.
        parent.parameters_to_ignore |= names | {f".{name}" for name in names if "." not in name}

    register_module_module_registration_hook(on_adoption)


def _values_of_unlike_matrices(model: nn.Module, group: Any) -> Iterable[Tensor]:
    """Each rank keeps such a matrix whole. Its gradients could not be averaged, so it must not be trained."""
    for name, matrix in model.named_modules():
        if getattr(type(matrix), "_is_replicated_matrix", False) and _differs_across(group, matrix):
            if isinstance(matrix.values, nn.Parameter) and matrix.values.requires_grad:
                raise ValueError(
                    f"the sparse matrix {name!r} is trained, so its entries must lie in the same places on "
                    "every rank; build it from the same data or seed"
                )
            yield matrix.values


def _differs_across(group: Any, matrix: Any) -> bool:
    if matrix.values.is_meta:
        return False
    facts = (*matrix.shape, checksum(matrix.crow.long()), checksum(matrix.col.long()), matrix.values.nbytes)
    own = torch.tensor(facts, device=matrix.device)
    everyones = [torch.empty_like(own) for _ in range(group.size())]
    dist.all_gather(everyones, own, group)
    return not all(torch.equal(own, other) for other in everyones)


hide_from_ddp(_values_of_unlike_matrices)
