"""numba, as the inner loops use it: cached on disk, free of the GIL, and calling code by its address."""

import gc
import operator
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial, reduce
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba.extending
from llvmlite import binding, ir
from numba.core import caching, cgutils, sigutils
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys

from codesign.files import cache_folder
from codesign.keys import key_of, library_versions

_LOCK = threading.RLock()
#: Callers leave out an intrinsic's first parameter, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = numba.extending.intrinsic


class _Locator:
    """Tells numba to keep compiled code in our cache folder, wherever the source is."""

    @classmethod
    def from_function(cls, function: Any, source_path: str) -> "_Locator":
        return cls()

    def get_cache_path(self) -> str:
        return str(cache_folder("kernels"))

    def ensure_cache_path(self) -> None:
        self.get_cache_path()

    def get_source_stamp(self) -> None:
        return None

    def get_disambiguator(self) -> str:
        return ""


class _Store(caching.CompileResultCacheImpl):
    _locator_classes: Any = (_Locator,)


class _KeyedCache(caching.FunctionCache):
    """numba's own cache watches the function's file, and so misses constants and functions from others.

    This one has a file for each `made_key`, which is of all that the function refers to.
    """

    _impl_class = _Store

    def __init__(self, function: Callable[..., Any], made_key: Callable[[], str]) -> None:
        super().__init__(function)
        self._function, self._made_key = function, made_key

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba's own first loads all that it would need to compile, and SciPy with it."""
        self._choose_file(sig)
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._choose_file(sig)
        with suppress(OSError):  # A full disk costs time, not the run.
            super().save_overload(sig, data)

    def _choose_file(self, signature: Any) -> None:
        arguments, result = sigutils.normalize_signature(signature)
        layouts = [_layout(kind) for kind in (*arguments, result)]
        # Loading imports the function's module by its name.
        key = key_of(self._made_key(), self._function.__module__, layouts, _compiler_key())
        self._cache_file = _cache_file(self._function.__name__, key)


def _cache_file(name: str, key: str) -> Any:
    return caching.IndexDataCacheFile(str(cache_folder("kernels")), f"{name}-{key}", key)


@cache
def _compiler_key() -> str:
    """Of numba, its settings, and what we add to it."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    return key_of(library_versions(["numba", "numpy"]), settings, Path(__file__))


def _layout(kind: Any) -> tuple[Any, ...]:
    """A numba type, with the order of a named tuple's fields, which its name leaves out."""
    return str(kind), getattr(kind, "fields", ()), [_layout(part) for part in getattr(kind, "types", ())]


def _extreme(beats: Any) -> Any:
    def typed(context: Any, *values: Any) -> Any:
        kind = context.unify_types(*map(numba.types.unliteral, values))

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            test = context.get_function(beats, numba.types.boolean(kind, kind))
            numbers = cgutils.unpack_tuple(builder, given[0])
            return reduce(
                lambda best, other: builder.select(test(builder, (other, best)), other, best), numbers
            )

        return kind(numba.types.StarArgTuple.from_types([kind] * len(values))), generate

    return intrinsic(typed)


@intrinsic
def _whole(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[0], signature.args[0], signature.return_type)

    return numba.types.int64(numba.types.unliteral(value)), generate


#: For numbers. numba's own are functions, which it would compile and then link into every caller.
_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "int": _whole}


class _Library(JITCodeLibrary):
    """Optimised once. numba's own is so three times over, to be rid of reference counts."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if numba.version_info.short < (0, 62):
            return super()._optimize_final_module()
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _ForCallers(_Library):
    """Code that only runs as a part of its callers, which optimise it and make its machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # It keeps a copy.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_specific()


class _Compiler(Compiler):
    library_class = _Library

    def compile_extra(self, function: Any) -> Any:
        """Compiling makes millions of objects, and the garbage collector would keep walking through them."""
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()
        names = _BUILTINS | function.__globals__
        try:
            own = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
            return super().compile_extra(own)
        finally:
            if was_collecting:
                gc.enable()


class _MergingCompiler(_Compiler):
    library_class = _ForCallers


class _Merged(CPUDispatcher):
    """A kernel without the wrapper through which Python calls it. Python gets a second one that has it."""

    @cached_property
    def _wrapped(self) -> Any:
        return kernel(self.py_func)

    def __call__(self, *arguments: Any) -> Any:
        return self._wrapped(*arguments)

    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """numba would compile it again for each constant that it is given."""
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), named)


def kernel(function: Callable[..., Any], *, inline: bool = False, for_python: bool = True) -> Any:
    """Compile a function that allocates nothing. Reference counting would cost more than most of them do."""
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "_nrt": False, "forceinline": inline}
    # A wrapper unpacks every array in the arguments, which takes longer to compile than most kernels do.
    options |= {"nopython": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": inline or not for_python}
    dispatcher, compiler = (_Merged, _MergingCompiler) if inline else (CPUDispatcher, _Compiler)
    compiled: Any = dispatcher(function, {}, dict(options), pipeline_class=compiler)
    # The key is made at the first call, when all that it refers to exists.
    compiled.made_key = cache(partial(key_of, function, options))
    if not inline:
        compiled._cache = _KeyedCache(function, compiled.made_key)
    return compiled


def c_function(signature: str) -> Callable[[Callable[..., Any]], Callable[[], Any]]:
    """Turn a function into one that gives its compiled form, with an `address`, compiling at first use."""

    def decorate(function: Callable[..., Any]) -> Callable[[], Any]:
        def get() -> Any:
            with _LOCK:
                return _compile_for_c(function, signature)

        return get

    return decorate


@cache
def _compile_for_c(function: Callable[..., Any], signature: str) -> Any:
    """As `numba.cfunc` does, which would compile before it could be given a cache."""
    options = {"error_model": "numpy"}
    compiled: Any = CFunc(function, sigutils.normalize_signature(signature), {}, dict(options), _Compiler)
    compiled._cache = _KeyedCache(function, cache(partial(key_of, function, options)))
    compiled.compile()
    return compiled


def machine_code(module: ir.Module) -> Any:
    """For plain code, in a small share of numba's time. Its functions last as long as the result does."""
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(opt=1, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return engine


class Compiled(NamedTuple):
    """A C function, which lasts as long as the process."""

    address: int


def compile_module(module: ir.Module) -> dict[str, Compiled]:
    """Its public functions by name, optimised for this processor and kept on disk."""
    public = [each for each in module.functions if not each.is_declaration and each.linkage != "internal"]
    with global_compiler_lock:
        codegen = cpu_target.target_context.codegen()
        key = key_of(str(module), codegen.magic_tuple(), _compiler_key())
        names, file = {each.name: f"{each.name}_{key}" for each in public}, _cache_file("module", key)
        if kept := file.load(key):
            library = codegen.unserialize_library(kept)
        else:
            library, code = _Library(codegen, key), binding.parse_assembly(str(module))
            code.triple = binding.get_process_triple()
            for name, unique in names.items():  # All of a process's compiled code shares its names.
                code.get_function(name).name = unique
            library.enable_object_caching()
            library.add_llvm_module(code)
            with suppress(OSError):
                file.save(key, library.serialize_using_object_code())
        return {name: Compiled(library.get_pointer_to_function(unique)) for name, unique in names.items()}


def kernel_inline(function: Callable[..., Any]) -> Any:
    """A `kernel` that is always merged into its caller."""
    return kernel(function, inline=True)


@intrinsic
def call_address(context: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that returns nothing. Arrays in the tuple `arguments` are passed as pointers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        passed = []
        for position, kind in enumerate(signature.args[1]):
            value = builder.extract_value(values[1], position)
            model = context.data_model_manager[kind]
            passed.append(model.get(builder, value, "data") if hasattr(kind, "ndim") else value)
        prototype = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), passed)

    return numba.types.void(address, arguments), generate


@intrinsic
def short_loop(context: Any) -> Any:
    """Stops the compiler from vectorising or unrolling a loop of a few turns, whose set-up would dominate."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind", "readnone"))

    return numba.types.void(), generate
