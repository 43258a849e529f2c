"""Registers the ops that communicate. They get the local ops' autograd, but are never replayed."""

import functools
from collections.abc import Callable

import torch

from mmvram_torch.dispatch import library
from mmvram_torch.dispatch.library import Body, never_traced

OPS = torch.ops.mmvram


def collective(
    name: str, arguments: str, *, has_out: bool = False, syncs: bool = False
) -> Callable[[Body], Body]:
    """As `library.define`."""
    tags = [torch.Tag.dynamic_output_shape, torch.Tag.cudagraph_unsafe] if syncs else []

    def register(body: Body) -> Body:
        launch = library._untracked(functools.partial(never_traced(body), True))
        kernels = {library._CPU: launch, library._CUDA: launch}
        library._LIBRARY.define(f"{name}({arguments}) -> Tensor", tags=[*tags, torch.Tag.pt2_compliant_tag])
        op = getattr(OPS, name).default
        library._implement(op, body, library._autograd_kernel(op, kernels))
        # Each rank compiles a graph of its own. If one dropped or moved a call, the others would hang.
        torch.library._register_effectful_op(op, torch.library.EffectType.ORDERED, lib=library._LIBRARY)
        if has_out:
            library._LIBRARY.define(f"{name}.out({arguments}, Tensor(a!) out) -> Tensor(a!)", tags=tags)
            op = getattr(OPS, name).out
            library._implement(op, body, functools.partial(library._out_kernel, op, kernels))
        return body

    return register
