"""Lets a public function replay a call without the dispatcher, when nothing there would see it."""

import functools
import operator

import torch
from torch import Tensor
from torch.autograd import forward_ad

from mmvram_torch.dispatch.replay import Function, replaying

_KEY = torch.DispatchKey
_keys_of, _included = torch._C._dispatch_keys, torch._C._dispatch_tls_local_include_set


def _raw(*keys: torch.DispatchKey) -> int:
    return functools.reduce(operator.or_, map(torch.DispatchKeySet, keys)).raw_repr()


# Each has a second form, for inference mode. Tracers, transforms and dispatch modes all add keys.
_USUAL_STATE = {_raw(_KEY.BackendSelect), _raw(_KEY.BackendSelect, _KEY.ADInplaceOrView)}
_PLAIN_TENSOR = {
    _raw(_KEY.CPU, _KEY.AutocastCPU),
    _raw(_KEY.CPU, _KEY.AutocastCPU, _KEY.ADInplaceOrView, _KEY.AutogradCPU),
}


def _unobserved() -> bool:
    return not (
        torch.compiler.is_compiling()
        or _included().raw_repr() not in _USUAL_STATE
        or forward_ad._current_level >= 0
        or torch._C._is_torch_function_mode_enabled()
        or torch.autograd._profiler_enabled()
    )


def _is_plain(tensor: Tensor) -> bool:
    return (
        (type(tensor) is Tensor or type(tensor) is torch.nn.Parameter)
        and _keys_of(tensor).raw_repr() in _PLAIN_TENSOR
        and not (tensor.requires_grad and torch.is_grad_enabled())
    )


def shortcut(function: Function) -> Function:
    return replaying(function, _unobserved, _is_plain)
