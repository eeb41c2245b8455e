"""Having XLA compile a loop for the CPU as one function, and not as many kernels that its runtime calls in turn.

That halves the time of a small model's step. From JAX 0.11 on XLA does it by itself. Before, it does it for a call
with an attribute, and fails if that call holds anything that its older code generator lacks. So that is set while the
program is lowered, when all that the call holds can be seen, in forward and reverse mode alike.
"""

# jaxlib's type stubs lack the constructors that its Python code adds to MLIR's operations.
# mypy: disable-error-code="arg-type, attr-defined, call-arg, return-value"

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax.interpreters import ad, mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func

from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.hints import NEEDS_HINTS, identity

Result = TypeVar("Result")

_WANTED = "wanted_as_one_function"  # the name of the inner function below
_REFUSED = "hivjax.not_one_function"
_WRAPPER = "as_one_function"
_KERNEL_ATTRIBUTES = {"inlineable": "false", "xla_cpu_small_call": "true"}
_SUPPORTED = frozenset(
    "abs add and broadcast_in_dim call case ceil clamp compare concatenate constant convert cosine divide "
    "dynamic_slice dynamic_update_slice exponential exponential_minus_one floor gather iota "
    "is_finite log log_plus_one maximum minimum multiply negate not optimization_barrier or pad power reduce remainder "
    "reshape return reverse round_nearest_afz round_nearest_even rsqrt select sign sine slice sqrt subtract tanh "
    "transpose while xor".split()
)
_LIBRARY_REDUCTION = 4096  # XLA hands a reduction of this many numbers to a library, which such a kernel cannot call


def as_one_function(function: Callable[..., Result], *args: object) -> Result:
    """`function(*args)`, as a call that is known by its name.

    A mark, which does nothing but look for such calls as it is lowered, follows the results. Another precedes all
    that the call reads, which reverse mode turns into results.
    """
    if not NEEDS_HINTS:
        return function(*args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def wanted_as_one_function(*read: object) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, *read)

    results = jax.jit(wanted_as_one_function)(*jax.tree.map(_mark.bind, (traced.consts, *jax.tree.leaves(args))))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_mark.bind, results))


def _lower_mark(context: mlir.LoweringRuleContext, value: ir.Value) -> list[ir.Value]:
    """Wraps the calls before this mark. One that reverse mode repeats for its inner values has no mark of its own."""
    module = context.module_context
    call = getattr(value.owner, "operation", None)
    if call is not None and _is_wanted(call) and module.platforms == ("cpu",):
        for wanted in [other for other in call.block if _is_wanted(other.operation)]:
            function = module.symbol_table[_callee(wanted)]
            if all(map(_is_supported, _operations(function, module.symbol_table, set()))):
                wanted.attributes["callee"] = ir.FlatSymbolRefAttr.get(_wrapped(module, function).name.value)
            else:
                wanted.attributes[_REFUSED] = ir.UnitAttr.get()
    return [value]


def _is_wanted(operation: ir.Operation) -> bool:
    is_call = operation.name == "func.call"
    return is_call and _callee(operation).startswith(_WANTED) and _REFUSED not in operation.attributes


def _callee(call: ir.Operation) -> str:
    return ir.FlatSymbolRefAttr(call.attributes["callee"]).value


def _operations(parent: ir.Operation, functions: ir.SymbolTable, seen: set[str]) -> Iterator[ir.Operation]:
    """All that `parent` holds or calls."""
    for operation in (inner.operation for region in parent.regions for block in region for inner in block):
        yield operation
        if operation.name != "func.call":
            yield from _operations(operation, functions, seen)
        elif _callee(operation) not in seen:
            seen.add(_callee(operation))
            yield from _operations(functions[_callee(operation)].operation, functions, seen)


def _is_supported(operation: ir.Operation) -> bool:
    name = operation.name.rpartition(".")[2]
    if name == "reduce":
        return math.prod(ir.RankedTensorType(operation.operands[0].type).shape) < _LIBRARY_REDUCTION
    return name in _SUPPORTED


def _wrapped(module: mlir.ModuleContext, function: func.FuncOp) -> func.FuncOp:
    """A function of the same type that calls `function` as one kernel.

    The kernel also hands its arguments back, since XLA aborts on one that is ignored, and on a lone large result.
    """
    inputs, results = function.type.inputs, function.type.results

    def define(returned: list[ir.Type], body: Callable[..., list[ir.Value]]) -> func.FuncOp:
        defined = func.FuncOp(_WRAPPER, (inputs, returned), visibility="private", ip=module.ip)
        module.symbol_table.insert(defined)
        with ir.InsertionPoint(block := defined.add_entry_block()):
            func.ReturnOp(body(list(block.arguments)))
        return defined

    def call_kernel(arguments: list[ir.Value]) -> list[ir.Value]:
        call = func.CallOp(kernel, arguments)
        attributes = {name: ir.StringAttr.get(value) for name, value in _KERNEL_ATTRIBUTES.items()}
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
        return list(call.results)[: len(results)]

    kernel = define([*results, *inputs], lambda arguments: [*func.CallOp(function, arguments).results, *arguments])
    return define(results, call_kernel)


_mark = identity("one_function")
ad.deflinear(_mark, lambda cotangent: [_mark.bind(cotangent)])
mlir.register_lowering(_mark, _lower_mark, cacheable=False)
