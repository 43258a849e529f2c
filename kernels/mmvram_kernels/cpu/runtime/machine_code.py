"""Optimises a kernel's IR to object code, and loads object code into this process."""

import ctypes
import functools
import sys
from typing import Any

import llvmlite.binding as llvm
import torch

from mmvram_kernels.cpu.simd.front_end import TARGET


def _target_machine() -> Any:
    triple, cpu, features = TARGET
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"  # as Numba has it
    return target.create_target_machine(cpu, features, opt=3, reloc=relocation, jit=True)


def object_code(module: Any, symbol: str) -> bytes:
    """Returns the optimised object code of `symbol` and of all that it calls."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"
    machine = _target_machine()
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = True
    options.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


@functools.cache
def _engine() -> Any:
    # No install layout is assumed. Windows finds a library that is already loaded by its bare name, and
    # elsewhere a search in torch's extension module goes on to the libraries that it links.
    names = ("torch_cpu.dll", "ucrtbase.dll") if sys.platform == "win32" else (torch._C.__file__,) * 2
    torch_library, c_library = map(ctypes.CDLL, names)
    imported = {
        "torch_parallel_for": torch_library,
        **dict.fromkeys(("fegetenv", "fesetenv"), c_library),
        **dict.fromkeys(("PyMem_RawMalloc", "PyMem_RawCalloc", "PyMem_RawFree"), ctypes.pythonapi),
    }
    for name, library in imported.items():
        llvm.add_symbol(name, ctypes.cast(library[name], ctypes.c_void_p).value)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())


def load(code: bytes, symbol: str) -> int:
    """Loads object code, and returns the address of `symbol`, which is valid for the life of the process."""
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(symbol)
