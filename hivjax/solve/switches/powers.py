"""Powers such as C ** 0.7, whose slope at zero is infinite, and other operations that are singular there.

An infinite slope times a zero tangent is NaN, though the product should be zero: an empty compartment that no
parameter moves adds nothing to a derivative. So the slope there is made huge but finite, and a derivative that
still holds a trace of it is known not to exist.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.numerics.arrays import Array
from hivjax.numerics.vectorising.program import Program

_HUGE_SLOPE = {"float64": 1e80, "float32": 1e18}  # small enough that its square does not overflow
_TRACE_OF_IT = {"float64": 1e60, "float32": 1e13}


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    return jnp.power(base, exponent)


@power.defjvp
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    base, exponent = primals
    value = power(base, exponent)
    is_steep = (base == 0) & (exponent < 1)
    ordinary = exponent * power(jnp.where(is_steep, 1, base), exponent - 1)
    by_base = jnp.where(is_steep & (exponent != 0), _HUGE_SLOPE[value.dtype.name], ordinary)
    by_exponent = value * jnp.log(jnp.where(base == 0, 1, jnp.abs(base)))
    return value, by_base * tangents[0] + by_exponent * tangents[1]


def singular_in(program: Program, time: int) -> set[int]:
    """The values that divide by something that reads the input `time`, or take its logarithm, and all that follow."""
    timed = {time}
    singular: set[int] = set()
    for operation in program.operations:
        if timed.isdisjoint(operation.inputs):
            continue
        timed.update(operation.outputs)
        is_reciprocal = operation.name == "integer_pow" and operation.equation.params["y"] < 0
        has_pole = (operation.name in ("div", "log") or is_reciprocal) and operation.inputs[-1] in timed
        if has_pole or not singular.isdisjoint(operation.inputs):
            singular.update(operation.outputs)
    return singular


def without_singular_slopes(operands: list[Array], result: Array) -> list[Array]:
    """The operands, with no derivative where their result is not finite.

    Reverse mode passes zero into the branch that `if(t > 0, X / t, 0)` does not take, and would get NaN back.
    """
    is_finite = jnp.isfinite(result)
    return [jnp.where(is_finite, operand, jax.lax.stop_gradient(operand)) for operand in operands]


def is_infinite_slope(slope: Array) -> Array:
    return (jnp if isinstance(slope, jax.Array) else np).abs(slope) > _TRACE_OF_IT[np.dtype(slope.dtype).name]
