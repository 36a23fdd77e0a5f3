"""Named arrays that kernels get as one pointer.

numba passes a tuple of arrays as some hundred words, and compiles a dozen instructions for each index. With
the many arrays of a run, that would be most of the time that its loop takes to compile.
"""

import operator
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

from codesign.jit import intrinsic
from codesign.keys import key_of

#: A bundle has these words for each of its parts: the address, and an array's rows and columns.
WORDS_A_PART = 3
_WORD = ir.IntType(64)
#: A part of the types' names, so that a change here has kernels compiled again.
_OWN_KEY = key_of(Path(__file__))


class Bundle:
    """The base of a frozen dataclass of other bundles, and of contiguous arrays with one or two axes.

    A kernel can index such an array by whole numbers from 0, and ask for its `len` and `shape`.
    """

    __dataclass_fields__: Any

    @cached_property
    def address(self) -> int:
        return int(self._words.ctypes.data)

    def arrays(self) -> Iterator[np.ndarray]:
        for part in self._parts():
            yield from part.arrays() if isinstance(part, Bundle) else [part]

    def _parts(self) -> list[Any]:
        return [getattr(self, name) for name in self.__dataclass_fields__]

    @cached_property
    def _words(self) -> np.ndarray:
        if not all(isinstance(part, Bundle) or part.flags.c_contiguous for part in self._parts()):
            raise ValueError(f"an array of a {type(self).__name__} is not contiguous")
        rows = [
            (part.address, 0, 0) if isinstance(part, Bundle) else (part.ctypes.data, *part.shape, 0)[:3]
            for part in self._parts()
        ]
        return np.array(rows, np.int64)

    @cached_property
    def _numba_type_(self) -> Any:
        kinds = (
            p._numba_type_ if isinstance(p, Bundle) else _table_type(p.dtype, p.ndim) for p in self._parts()
        )
        return _bundle_type(tuple(self.__dataclass_fields__), tuple(kinds))


@intrinsic
def at_address(context: Any, example: Any, address: Any) -> Any:
    """The bundle there, which must be of the same kind as `example`."""
    return example(example, address), lambda context, code, _, values: code.inttoptr(
        values[1], values[0].type
    )


class _BundleType(types.Type):
    def __init__(self, names: tuple[str, ...], kinds: tuple[Any, ...]) -> None:
        self.parts = dict(zip(names, kinds, strict=True))
        super().__init__(f"bundle_{key_of(names, [kind.name for kind in kinds], _OWN_KEY)}")


class _TableType(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"table{ndim}_{key_of(dtype.name, _OWN_KEY)}")


_bundle_type = cache(_BundleType)


@cache
def _table_type(dtype: np.dtype, ndim: int) -> _TableType:
    return _TableType(numba.from_dtype(dtype), ndim)


@extending.register_model(_BundleType)
class _BundleModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@extending.register_model(_TableType)
class _TableModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        lengths = [(f"length{axis}", types.int64) for axis in range(kind.ndim)]
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), *lengths])


@extending.unbox(_BundleType)
def _unbox(kind: Any, bundle: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(bundle, "address")
    failed = cgutils.is_null(c.builder, address)
    pointer = cgutils.alloca_once(c.builder, c.context.get_value_type(kind))
    with c.builder.if_then(c.builder.not_(failed)):
        c.builder.store(c.builder.inttoptr(c.pyapi.long_as_longlong(address), _WORD.as_pointer()), pointer)
        c.pyapi.decref(address)
    return extending.NativeValue(c.builder.load(pointer), is_error=failed)


@templates.infer_getattr
class _PartTypes(templates.AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, bundle: Any, name: str) -> Any:  # type: ignore[override]
        return bundle.parts.get(name)


@extending.lower_getattr_generic(_BundleType)
def _part(context: Any, code: Any, bundle: Any, words: Any, name: str) -> Any:
    kind, first = bundle.parts[name], WORDS_A_PART * list(bundle.parts).index(name)

    def word(place: int) -> Any:
        value = code.load(code.gep(words, [_WORD(first + place)]))
        value.set_metadata("invariant.load", code.module.add_metadata([]))
        return value

    native = context.get_value_type(kind)
    if isinstance(kind, _BundleType):
        return code.inttoptr(word(0), native)
    lengths = map(word, range(1, 1 + kind.ndim))
    return cgutils.make_anonymous_struct(code, [code.inttoptr(word(0), native.elements[0]), *lengths])


@templates.infer_getattr
class _ShapeType(templates.AttributeTemplate):
    key = _TableType

    def resolve_shape(self, table: Any) -> Any:
        return types.UniTuple(types.int64, table.ndim)


@extending.lower_getattr(_TableType, "shape")
def _shape(context: Any, code: Any, kind: Any, table: Any) -> Any:
    return cgutils.pack_array(code, [code.extract_value(table, 1 + axis) for axis in range(kind.ndim)])


@extending.type_callable(len)
def _length_type(context: Any) -> Any:
    return lambda table: types.int64 if isinstance(table, _TableType) else None


@extending.lower_builtin(len, _TableType)
def _length(context: Any, code: Any, signature: Any, values: Any) -> Any:
    return code.extract_value(values[0], 1)


@templates.infer_global(operator.getitem)
@templates.infer_global(operator.setitem)
class _ItemTypes(templates.AbstractTemplate):
    def generic(self, arguments: Any, named: Any) -> Any:
        table, index, *value = arguments
        if not isinstance(table, _TableType):
            return None
        is_pair = isinstance(index, types.BaseTuple)
        index = types.UniTuple(types.int64, 2) if is_pair else types.int64
        item = table.dtype if is_pair or table.ndim == 1 else _TableType(table.dtype, 1)
        return types.none(table, index, item) if value else item(table, index)


def _place(code: Any, table: Any, index: Any) -> Any:
    """A pointer to an item, or to a row."""
    row, *column = [index] if index.type == _WORD else cgutils.unpack_tuple(code, index)
    if len(table.type.elements) > 2:
        row = code.mul(row, code.extract_value(table, 2))
    return code.gep(code.extract_value(table, 0), [code.add(row, *column) if column else row])


@extending.lower_builtin(operator.getitem, _TableType, types.Integer)
@extending.lower_builtin(operator.getitem, _TableType, types.BaseTuple)
def _get(context: Any, code: Any, signature: Any, values: Any) -> Any:
    place = _place(code, *values)
    if isinstance(signature.return_type, _TableType):
        return cgutils.make_anonymous_struct(code, [place, code.extract_value(values[0], 2)])
    return context.unpack_value(code, signature.return_type, place)


@extending.lower_builtin(operator.setitem, _TableType, types.Integer, types.Any)
@extending.lower_builtin(operator.setitem, _TableType, types.BaseTuple, types.Any)
def _set(context: Any, code: Any, signature: Any, values: Any) -> None:
    context.pack_value(code, signature.args[2], values[2], _place(code, *values[:2]))
