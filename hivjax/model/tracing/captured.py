"""A snapshot of the values that Python functions can read besides their arguments.

Tracing a model takes longer than solving it. Equal snapshots show cheaply that tracing it again would give the same.
"""

import functools
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import numpy as np

_MOST_OBJECTS = 5000  # past either limit, tracing again is about as quick as looking
_MOST_ARRAY_BYTES = 2**20
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)
_NUMERICAL_LIBRARIES = ("builtins", "jax", "jaxlib", "numpy", "math")
_LIBRARY_FOLDERS = (
    str(Path(__file__).parents[2]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)


class _OpaqueError(Exception):
    """Something was met whose changes cannot be seen."""


class Identity:
    """Equal only for the very same object, which it keeps alive so that no other can take its address."""

    def __init__(self, target: object) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.target is self.target

    def __hash__(self) -> int:
        return id(self.target)


def snapshot(root: object) -> list[object] | None:
    """All that is reachable from `root`, or None if some of it could change unseen."""
    seen: dict[int, object] = {}
    found: list[object] = []
    waiting = [root]
    try:
        while waiting:
            item = waiting.pop()
            if len(found) > _MOST_OBJECTS:
                raise _OpaqueError
            if isinstance(item, _PLAIN):
                found.append((type(item), item))
            elif id(item) in seen:
                found.append(Identity(item))
            else:
                seen[id(item)] = item
                mark, parts = _opened(item)
                found.append((mark, len(parts)))
                waiting += parts
    except _OpaqueError:
        return None
    return found


def _opened(item: object) -> tuple[object, list[object]]:
    """What marks the item itself, and the things that it leads to."""
    if isinstance(item, np.ndarray):
        if item.nbytes > _MOST_ARRAY_BYTES or item.dtype.hasobject:
            raise _OpaqueError
        return (item.shape, item.dtype, item.tobytes()), []
    if isinstance(item, jax.Array):
        return Identity(item), []
    if isinstance(item, tuple | list | set | frozenset):
        return type(item), list(item)
    if isinstance(item, dict):
        return type(item), [*item.keys(), *item.values()]
    if isinstance(item, types.FunctionType):
        return Identity(item), list(_read_by(item))
    if isinstance(item, types.MethodType):
        return type(item), [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return type(item), [item.func, item.args, item.keywords]
    if isinstance(item, staticmethod | classmethod):
        return type(item), [item.__func__]
    if isinstance(item, property):
        return type(item), [item.fget]
    if isinstance(item, types.ModuleType):
        return Identity(item), [] if _is_library(item.__name__) else _attributes(vars(item))
    if isinstance(item, type):
        return Identity(item), [] if _is_library(item.__module__) else [*item.__bases__, *_attributes(vars(item))]
    return _opened_instance(item)


def _opened_instance(item: object) -> tuple[object, list[object]]:
    kind = type(item)
    package = kind.__module__.partition(".")[0]
    if callable(item) and package in _NUMERICAL_LIBRARIES:
        return Identity(item), []
    is_plain_record = package == "hivjax" or kind is types.SimpleNamespace or not _is_library(kind.__module__)
    if not is_plain_record or not hasattr(item, "__dict__") or bool(getattr(item, "__slots__", None)):
        raise _OpaqueError
    return Identity(item), [kind, *vars(item).values()]


def _read_by(function: types.FunctionType) -> Iterator[object]:
    try:
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a variable that has not been assigned yet
        raise _OpaqueError from None
    if function.__code__.co_filename.startswith(_LIBRARY_FOLDERS):
        yield from filter(callable, enclosed)  # it may wrap a user's function, as `jax.vmap` does
        return
    yield from (*enclosed, function.__defaults__, function.__kwdefaults__, *vars(function).values())
    yield from (function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _attributes(namespace: Mapping[str, object]) -> list[object]:
    return [value for name, value in namespace.items() if name == "__call__" or not name.startswith("__")]


def _is_library(module: str) -> bool:
    if module == "__main__":
        return False
    path = getattr(sys.modules.get(module), "__file__", None)
    return module in sys.builtin_module_names if path is None else path.startswith(_LIBRARY_FOLDERS)
