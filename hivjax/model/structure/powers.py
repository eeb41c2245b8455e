"""Whether a model takes powers or logarithms of its state. Its slopes then reach their limits at zero only slowly."""

from functools import lru_cache

import jax
from jax.extend.core import jaxprs_in_params

from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.vectorising.program import trace

_POWERS = frozenset(["pow", "sqrt", "rsqrt", "cbrt", "log"])


def _holds_power(name: str, params: dict[str, object]) -> bool:
    inner = (equation for jaxpr in jaxprs_in_params(params) for equation in jaxpr.eqns)
    return name in _POWERS or any(_holds_power(equation.primitive.name, equation.params) for equation in inner)


@lru_cache(maxsize=256)
def has_powers(spec: Spec) -> bool:
    if not any(_holds_power(equation.primitive.name, equation.params) for equation in spec.program.eqns):
        return False

    def rates(state: Values, past: Values, t: Array, values: Values) -> list[Array]:
        p = spec.values_at(t, values)
        plain = {name: state[name] for name in spec.shapes}
        signals = [spec.signal(delay, t, plain, p) for delay in spec.delays.values()]
        return [*(flow.rate for flow in spec.rates(t, state, p, past).values()), *signals, *spec.lengths(t, state, p)]

    t, state, values, past = spec.probe()
    ages = [id(cohorts.age) for name, cohorts in state.items() if name in spec.ages]  # type: ignore[union-attr]
    of_state = {number for number, leaf in enumerate(jax.tree.leaves((state, past))) if id(leaf) not in ages}
    for operation in trace(rates, state, past, t, values)[0].operations:
        if not of_state.isdisjoint(operation.inputs):
            if _holds_power(operation.name, operation.equation.params):
                return True
            of_state.update(operation.outputs)
    return False
