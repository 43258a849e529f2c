"""Turns kernels into unoptimised LLVM IR. It is the only file that uses Numba's private names.

Numba would optimise each small function and make machine code of it, and then do both again in every caller.
Here it only types and lowers them, and `runtime.machine_code` optimises a whole kernel once.
"""

import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils as cgutils
from numba.core import codegen, compiler, compiler_machinery, lowering, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

TARGET: tuple[str, str, str] = cpu_target.target_context.codegen().magic_tuple()
"""Triple, CPU name and features. NUMBA_CPU_NAME=generic forces code for a CPU with no extensions."""
CACHE_FOLDER: str = config.CACHE_DIR


_never_inlined: set[Callable[..., Any]] = set()


class _Lower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        if self.func_ir.func_id.func in _never_inlined:
            self.function.attributes.discard("alwaysinline")  # which Numba hands down from the first caller
            self.function.attributes.add("noinline")

    def lower_binop(self, result_type: Any, expression: Any, operator: Any) -> Any:
        """Uses the signature that inference found. Numba would search every overload for it again."""
        signature = self.fndesc.calltypes[expression]
        cast = functools.partial(self.context.cast, self.builder)
        operands = [
            cast(self.loadvar(operand.name), self.typeof(operand.name), kind)
            for operand, kind in zip((expression.lhs, expression.rhs), signature.args, strict=True)
        ]
        result = self.context.get_function(operator, signature)(self.builder, operands)
        return cast(result, signature.return_type, result_type)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "mmvram_lowering", _Lower


# Kernels have no closures, arrays, exceptions or reference counts, which Numba's other passes are for.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class _Unoptimised(codegen.JITCodeLibrary):
    """One function's IR, and the libraries of those that it calls. It never gets machine code."""

    def add_llvm_module(self, module: Any) -> None:
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """Numba asks for it only to call `set_env`, which needs machine code."""
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _Typing:
    """Numba's typing context, with a memory. Inference asks the same few questions thousands of times."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._signatures: dict[tuple, Any] = {}
        self.resolve_getattr = functools.cache(context.resolve_getattr)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: tuple, kws: dict) -> Any:
        if isinstance(function, types.Dispatcher) and not _wants_literals(function.dispatcher.py_func):
            args = tuple(map(types.unliteral, args))  # or it would be compiled again for each constant
        key = function, tuple(args), tuple(dict(kws).items())
        if key not in self._signatures:
            self._signatures[key] = self._context.resolve_function_type(function, args, kws)
        return self._signatures[key]


def _wants_literals(function: Callable[..., Any]) -> bool:
    return "literally" in function.__code__.co_names


_TYPING = _Typing(cpu_target.typing_context)


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        self.state.typingctx = _TYPING
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        manager = compiler_machinery.PassManager("mmvram")
        for step in _PASSES:
            manager.add_pass(step)
        manager.finalize()
        return [manager]


def _decorator(**options: bool) -> Callable[[Callable[..., Any]], Any]:
    # Kernels own no arrays and raise nothing, so they need neither Numba's runtime nor its wrappers.
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(pipeline_class=_Pipeline, error_model="numpy", **bare, **options)


routine = _decorator()
"""Makes a function callable from kernels. LLVM decides whether to inline it."""
inlined = _decorator(forceinline=True)
"""A `routine` that is always inlined."""


def separate(function: Callable[..., Any]) -> Any:
    """A `routine` that is never inlined. Inside a large caller, LLVM stops specialising a hot loop."""
    _never_inlined.add(function)
    return routine(function)


def lowered(function: Callable[..., int], parameters: int, symbol: str) -> Any:
    """Returns an LLVM module in which `symbol` is `function`, as a C function of int64s."""
    if config.DISABLE_JIT:
        raise RuntimeError("mmvram's CPU kernels cannot be compiled while NUMBA_DISABLE_JIT is set")
    signature = types.int64(*[types.int64] * parameters)
    dispatcher = routine(function)
    with global_compiler_lock:
        dispatcher.compile(signature)
        result = dispatcher.overloads[signature.args]
        word = ir.IntType(64)
        wrapper = result.target_context.create_module(symbol)
        exported = ir.Function(wrapper, ir.FunctionType(word, [word] * parameters), symbol)
        builder = ir.IRBuilder(exported.append_basic_block())
        call = result.target_context.call_internal_no_propagate
        builder.ret(call(builder, result.fndesc, signature, exported.args)[1])
        module = llvm.parse_assembly(str(wrapper))
        for library in _with_callees(result.library, {}):
            module.link_in(library._get_module_for_linking(), preserve=True)
    return module


def _with_callees(library: Any, found: dict[Any, None]) -> list[Any]:
    """Lists a library and all that it calls. Callers come first, or the linker would drop their callees."""
    if library not in found:
        for callee in library._linking_libraries if isinstance(library, _Unoptimised) else ():
            _with_callees(callee, found)
        found[library] = None
    return list(reversed(found))
