"""Kernels that are compiled only when running code first calls them.

numba compiles a function anew into each of its callers. What few plants need, such as the stiff integrator,
would so be paid for several times over by every first run. These are called by address instead.
"""

import ctypes
import inspect
import pickle
import sys
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils

from codesign.jit import intrinsic, kernel

_RESULTS = {None: numba.types.none, bool: numba.types.boolean, float: numba.types.float64}
#: Cached code finds `_look_up` by this name, since its address differs in each process.
_SYMBOL = "codesign_look_up_kernel"
#: What `_look_up` returns in place of an address.
_INTERRUPTED, _FAILED = 0, 1
_KERNELS: dict[tuple[str, str], Any] = {}


def kernel_on_demand(function: Callable[..., Any]) -> Any:
    """A `kernel` for other kernels to call. It must be annotated to return None, a bool or a float."""
    module, name = function.__module__, function.__name__
    result = _RESULTS[inspect.signature(function).return_annotation]
    _KERNELS[module, name] = kernel(function, for_python=False)

    def call(context: Any, *arguments: Any) -> Any:
        kinds = tuple(map(numba.types.unliteral, arguments))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = _address(context, builder, pickle.dumps((module, name, result(*kinds))))
            prototype = context.call_conv.get_function_type(result, kinds)
            callee = builder.inttoptr(address, prototype.as_pointer())
            passed = cgutils.unpack_tuple(builder, values[0])
            status, value = context.call_conv.call_function(builder, callee, result, kinds, passed)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

        return result(numba.types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(call)


def _address(context: Any, builder: Any, request: bytes) -> Any:
    """Code that looks a kernel up the first time that it runs, and remembers the answer."""
    word = ir.IntType(64)
    known = cgutils.add_global_variable(builder.module, word, builder.module.get_unique_name("address"))
    known.linkage, known.initializer = "internal", word(0)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(known))):
        text = context.insert_const_string(builder.module, request.hex())
        look_up = cgutils.get_or_insert_function(builder.module, ir.FunctionType(word, [text.type]), _SYMBOL)
        found = builder.call(look_up, [text])
        for answer, error in ((_INTERRUPTED, KeyboardInterrupt), (_FAILED, RuntimeError)):
            with cgutils.if_unlikely(builder, builder.icmp_unsigned("==", found, word(answer))):
                context.call_conv.return_user_exc(builder, error)
        builder.store(found, known)
    return builder.load(known)


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
def _look_up(request: bytes) -> int:
    """Compile a kernel, or load it from the cache. No exception can pass from here to the caller."""
    try:
        module, name, signature = pickle.loads(bytes.fromhex(request.decode()))
        _KERNELS[module, name].compile(signature)
        compiled = _KERNELS[module, name].overloads[signature.args]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    except KeyboardInterrupt:
        return _INTERRUPTED
    except Exception:
        sys.excepthook(*sys.exc_info())
        return _FAILED


llvmlite.binding.add_symbol(_SYMBOL, ctypes.cast(_look_up, ctypes.c_void_p).value)
