"""Frozen dataclasses that compiled code takes by reference.

numba passes a named tuple by value, seven words for each array in it. A solver's state has a hundred arrays, so
every call would copy them, and compiling those copies takes minutes. A `Struct` is one pointer instead, to a table
of its fields: a word for a number or another struct, and for an array its address and its shape.
"""

import hashlib
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any, Self, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox

_WORD = ir.IntType(64)


@dataclass_transform(frozen_default=True, eq_default=False)
class Struct:
    """A subclass is a frozen dataclass of contiguous arrays, floats, integers and other structs."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)

    @classmethod
    def zeros(cls, length: int, **given: Any) -> Self:
        """With a vector of zeros for each field that is not given."""
        return cls(**{it.name: np.zeros(length) for it in fields(cls) if it.name not in given}, **given)  # type: ignore[arg-type]

    @property
    def _members(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @cached_property
    def _numba_type_(self) -> "_StructType":
        return _struct_type(type(self), tuple((name, _type_of(it)) for name, it in self._members.items()))

    @cached_property
    def _table(self) -> np.ndarray:
        return np.array([word for it in self._members.values() for word in _words(it)], dtype=np.int64)

    @cached_property
    def _address(self) -> int:
        return self._table.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self._members.values())  # a copy has other addresses


def _type_of(value: Any) -> Any:
    if isinstance(value, Struct):
        return value._numba_type_
    if not isinstance(value, np.ndarray):
        return types.float64 if isinstance(value, float) else types.int64
    if not value.flags.c_contiguous:
        raise TypeError("A struct's arrays must be contiguous.")
    return _array_type(value.dtype, value.ndim)


@cache
def _array_type(dtype: np.dtype, ndim: int) -> Any:
    return types.Array(from_dtype(dtype), ndim, "C")


def _words(value: Any) -> list[int]:
    if isinstance(value, np.ndarray):
        return [value.ctypes.data, *value.shape]
    if isinstance(value, Struct):
        return [value._address]
    return [int(np.float64(value).view(np.int64)) if isinstance(value, float) else value.__index__()]


class _StructType(types.Type):
    def __init__(self, instance_class: type, members: tuple[tuple[str, Any], ...]) -> None:
        self.instance_class, self.members = instance_class, dict(members)
        digest = hashlib.sha256(f"{instance_class} {members}".encode()).hexdigest()[:12]
        super().__init__(f"{instance_class.__name__}_{digest}")

    def offset(self, name: str) -> int:
        """Where a field starts in the table."""
        sizes = [1 + getattr(kind, "ndim", 0) for kind in self.members.values()]
        return sum(sizes[: list(self.members).index(name)])


_struct_type: Any = cache(_StructType)


@register_model(_StructType)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> Any:
        return kind.members.get(name)


@lower_getattr_generic(_StructType)
def _load_field(context: Any, builder: Any, kind: _StructType, table: Any, name: str) -> Any:
    def load(word: int, llvm_type: Any) -> Any:
        value = builder.load(
            builder.bitcast(builder.gep(table, [_WORD(kind.offset(name) + word)]), llvm_type.as_pointer())
        )
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so it moves out of loops
        return value

    member = kind.members[name]
    if not isinstance(member, types.Array):
        return load(0, context.get_value_type(member))
    item = context.get_data_type(member.dtype)
    shape, strides = [load(1 + axis, _WORD) for axis in range(member.ndim)], [_WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(member)(context, builder)
    data = load(0, item.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@unbox(_StructType)
def _unbox(kind: _StructType, instance: Any, call: Any) -> Any:
    address = call.pyapi.object_getattr_string(instance, "_address")
    pointer = call.builder.bitcast(call.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    call.pyapi.decref(address)
    return NativeValue(pointer, is_error=call.pyapi.c_api_error())
