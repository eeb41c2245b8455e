"""Telling XLA which arrays to store. It changes no value, and holds for derivatives and inside `jax.jit` too."""

from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hivjax.numerics.arrays import Array

Tree = TypeVar("Tree")  # any nesting of arrays

# From 0.11 on, XLA keeps a barrier until it has fused.
NEEDS_HINTS = jax.__version_info__ < (0, 11)


def identity(name: str) -> Primitive:
    """An operation that returns its array as it is. It still needs a transpose, and its code."""
    primitive = Primitive(name)
    primitive.def_impl(lambda array: array)
    primitive.def_abstract_eval(lambda array: array)
    batching.primitive_batchers[primitive] = lambda arrays, axes: (primitive.bind(*arrays), *axes)
    return primitive


def settle(tree: Tree) -> Tree:
    """Store these arrays. XLA would otherwise compute them again inside each of their users."""
    return jax.tree.map(_settle.bind, tree)


def _through_a_call(array: Array) -> Array:
    """Older XLA drops a barrier before it fuses, so a call that may not be inlined stands in for one."""
    return set_xla_metadata(_passed_on(array), inlineable="false")


_passed_on = jax.jit(jax.lax.optimization_barrier)
_settle = identity("settle")
ad.deflinear(_settle, lambda cotangent: [_settle.bind(cotangent)])
mlir.register_lowering(_settle, mlir.lower_fun(jax.lax.optimization_barrier, multiple_results=False))
if NEEDS_HINTS:
    mlir.register_lowering(_settle, mlir.lower_fun(_through_a_call, multiple_results=False), platform="cpu")
