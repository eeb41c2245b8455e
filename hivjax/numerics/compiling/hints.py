"""Two hints to XLA's compiler for CPUs. Neither changes a value, and both hold for derivatives and inside `jax.jit`."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func, stablehlo

from hivjax.numerics.arrays import Array

Tree = TypeVar("Tree")  # any nesting of arrays

# From 0.11 on, XLA keeps a barrier until it has fused, and makes a loop one function by itself.
NEEDS_HINTS = jax.__version_info__ < (0, 11)

_WRAPPER = "as_one_function"
# What XLA's generator of whole loops can compile. It lacks scatters, sorts and calls of libraries.
_WITHIN_ONE_FUNCTION = frozenset(
    "abs add and broadcast_in_dim call case ceil clamp compare concatenate constant convert cosine divide "
    "dynamic_slice dynamic_update_slice exponential exponential_minus_one floor gather iota is_finite log log_plus_one "
    "maximum minimum multiply negate not optimization_barrier or pad power reduce remainder reshape return reverse "
    "round_nearest_afz round_nearest_even rsqrt select sign sine slice sqrt subtract tanh transpose while xor".split()
)


def _identity(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(lambda array, **_: array)
    primitive.def_abstract_eval(lambda array, **_: array)
    batching.primitive_batchers[primitive] = lambda arrays, axes, **options: (primitive.bind(*arrays, **options), *axes)
    return primitive


def settle(tree: Tree) -> Tree:
    """Store these arrays. XLA would otherwise compute them again inside each of their users."""
    return jax.tree.map(_settle.bind, tree)


def _through_a_call(array: Array) -> Array:
    return set_xla_metadata(_passed_on(array), inlineable="false")


_passed_on = jax.jit(jax.lax.optimization_barrier)
_settle = _identity("settle")
ad.deflinear(_settle, lambda cotangent: [_settle.bind(cotangent)])
mlir.register_lowering(_settle, mlir.lower_fun(jax.lax.optimization_barrier, multiple_results=False))
if NEEDS_HINTS:
    mlir.register_lowering(_settle, mlir.lower_fun(_through_a_call, multiple_results=False), platform="cpu")


def as_one_function(loop: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`loop(start)`, compiled as one function if XLA is able to, and not as kernels that its runtime calls in turn.

    The call is marked through its results. In reverse mode its arguments become results, so they carry a mark too.
    """
    if not NEEDS_HINTS:
        return loop(start)
    start = jax.tree.map(lambda leaf: _mark.bind(leaf, is_result=False), start)
    return jax.tree.map(lambda leaf: _mark.bind(leaf, is_result=True), jax.jit(loop)(start))


def _callee(call: ir.Operation) -> str:
    return ir.FlatSymbolRefAttr(call.attributes["callee"]).value


def _operations(parent: ir.Operation, functions: ir.SymbolTable, seen: set[str]) -> Iterator[str]:
    for operation in (inner.operation for region in parent.regions for block in region for inner in block):
        yield operation.name.rpartition(".")[2]
        if operation.name != "func.call":
            yield from _operations(operation, functions, seen)
        elif (callee := _callee(operation)) not in seen:
            seen.add(callee)
            yield from _operations(functions[callee].operation, functions, seen)


def _lower_mark(context: mlir.LoweringRuleContext, value: ir.Value, *, is_result: bool) -> list[ir.Value]:
    call = getattr(value.owner, "operation", None)
    if not is_result or call is None or call.name != "func.call" or context.module_context.platforms != ("cpu",):
        return [value]
    functions = context.module_context.symbol_table
    loop = functions[_callee(call)]
    if not _callee(call).startswith(_WRAPPER) and set(_operations(loop, functions, set())) <= _WITHIN_ONE_FUNCTION:
        call.attributes["callee"] = ir.FlatSymbolRefAttr.get(_wrapped(context.module_context, loop).name.value)
    return [value]


def _wrapped(module: mlir.ModuleContext, loop: func.FuncOp) -> func.FuncOp:
    """A function that calls `loop` as one kernel. It passes a tuple, since XLA aborts if such a kernel ignores an argument."""

    def function(inputs: list[ir.Type], body: Callable[..., func.CallOp]) -> func.FuncOp:
        made = func.FuncOp(_WRAPPER, (inputs, loop.type.results), visibility="private", ip=module.ip)
        module.symbol_table.insert(made)
        with ir.InsertionPoint(block := made.add_entry_block()):
            func.ReturnOp(body(*block.arguments).results)
        return made

    def unpack(packed: ir.Value) -> func.CallOp:
        return func.CallOp(loop, [stablehlo.get_tuple_element(packed, i) for i in range(len(loop.type.inputs))])

    def pack(*arguments: ir.Value) -> func.CallOp:
        call = func.CallOp(kernel, [stablehlo.tuple(arguments)])
        marks = {"inlineable": ir.StringAttr.get("false"), "xla_cpu_small_call": ir.StringAttr.get("true")}
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
        return call

    kernel = function([ir.TupleType.get_tuple(loop.type.inputs)], unpack)
    return function(loop.type.inputs, pack)


_mark = _identity("mark_loop")
ad.deflinear(_mark, lambda cotangent, is_result: [_mark.bind(cotangent, is_result=not is_result)])
mlir.register_lowering(_mark, _lower_mark, cacheable=False)
