"""Hands a launch to Triton's driver. This file depends on Triton's internals.

`kernel[grid](...)` spends most of its time on things that cannot change between our launches: it spells out
the options, and compares every global that the kernel uses. So only the first launch of a variant goes that
way. Later ones ask Triton's own binder which variant the arguments need, and call it.
"""

from typing import TYPE_CHECKING, Any

import triton

if TYPE_CHECKING:
    from mmvram_kernels.gpu.runtime.launch import Launch

_compiled: dict[tuple, Any] = {}


def send(launch: "Launch") -> None:
    """On the current device and stream. The options follow from the config, which is part of the variant."""
    kernel, programs, arguments, options = launch
    driver = triton.runtime.driver.active
    device = driver.get_current_device()
    bind = kernel.device_caches[device][-1]
    variant = kernel.fn, device, *bind(*arguments)[1]
    compiled = _compiled.get(variant)
    if compiled is None:
        _compiled[variant] = kernel[(programs,)](*arguments, **options)
    else:
        compiled[programs, 1, 1](*arguments, stream=driver.get_current_stream(device))
