"""Values of the parameters at which a solution is real and not negative. One that has none is no state."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import sympy
from jaxtyping import Complex, Float
from sympy import Add, Expr, Symbol

from hivjax.formulas.algebra.names import expanded, expander, ordered, symbols_of
from hivjax.formulas.algebra.system import System, Values
from hivjax.formulas.solving.elimination import Chain, resolved

Samples = Float[np.ndarray, "parameters samples"]

_SAMPLES = 10_000  # in each round
_WITNESSES = 3
_NEAR = 2  # powers of ten by which a value may differ from the model's
_FAR = 6
_JUST_BELOW = 0.999  # the R0 at which the lower state of a backward bifurcation is sought
_CONSTANT = 1e-6  # an elasticity that varies by less is the same at all values


def witnesses(chain: Chain, system: System, thresholds: Sequence[Expr]) -> list[Values]:
    """A few, from the first round of random values that has any, and nearest to the model's own."""
    values = [expanded(value) for unknown, value in resolved(chain).items() if unknown in system.states]
    parameters = ordered(frozenset().union(*map(symbols_of, [*values, *thresholds])))
    sizes_at = _function(values, parameters)
    for samples in _rounds(system, parameters, thresholds):
        sizes = sizes_at(samples)
        exists = (np.isfinite(sizes) & (sizes.imag == 0) & ((sizes.real >= 0) | system.signed)).all(0)
        if exists.any():
            return [dict(zip(parameters, samples[:, at].tolist())) for at in np.flatnonzero(exists)[:_WITNESSES]]
    return []


def _rounds(system: System, parameters: list[Symbol], thresholds: Sequence[Expr]) -> Iterator[Samples]:
    """Near the model's values; the same, moved to just below each threshold; and far from them."""
    maybe_shares = {parameter for parameter in parameters if 0 <= system.values[parameter] <= 1}
    near = _drawn(system, parameters, _NEAR, maybe_shares)
    yield near
    for threshold in (one for one in thresholds if not expanded(one).has(sympy.Integral)):
        yield from _just_below(_function([threshold], parameters), near)
    yield _drawn(system, parameters, _FAR, maybe_shares & _complemented(system))


def _drawn(system: System, parameters: list[Symbol], decades: float, shares: set[Symbol]) -> Samples:
    """Ever further from the model's values. The `shares` stay at most 1."""
    spreads = np.linspace(0, decades, _SAMPLES + 1)[1:]
    factors = 10 ** (spreads * np.random.default_rng(0).uniform(-1, 1, (len(parameters), _SAMPLES)))
    centres = np.array([system.values[parameter] or 1.0 for parameter in parameters])
    highest = np.array([1 if parameter in shares else np.inf for parameter in parameters])
    return np.minimum(centres[:, None] * factors, highest[:, None])


def _just_below(number_at: Callable[[Samples], np.ndarray], samples: Samples) -> Iterator[Samples]:
    """By scaling the first parameter of which the number is a power, as R0 is of beta; nothing if there is none."""
    numbers = number_at(samples)[0].real
    for row in range(len(samples)):
        moved = samples.copy()
        moved[row] *= 2
        with np.errstate(all="ignore"):
            powers = np.log2(number_at(moved)[0].real / numbers)
            power = powers[0]
            if abs(power) > _CONSTANT and np.nanmax(np.abs(powers - power)) < _CONSTANT:
                moved[row] = samples[row] * (_JUST_BELOW / numbers) ** (1 / power)
                break
    else:
        return
    yield moved


def _complemented(system: System) -> set[Symbol]:
    """The parameters that a rate takes from 1, as in 1 - p - q."""
    sums = (total for move in system.moves for total in expanded(move.rate).atoms(Add))
    complements = (total for total in sums if abs(total.as_coeff_Add()[0]) == 1)
    return {symbol for total in complements for term in total.args if (-term).is_Symbol for symbol in symbols_of(term)}


def _function(
    formulas: Sequence[Expr], parameters: list[Symbol]
) -> Callable[[Samples], Complex[np.ndarray, "formulas samples"]]:
    plain = [Symbol(f"p{place}") for place in range(len(parameters))]
    function = sympy.lambdify(plain, list(map(expander(dict(zip(parameters, plain))), formulas)), cse=True)

    def evaluated(samples: Samples) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([np.broadcast_to(value, _SAMPLES) for value in function(*samples)], complex)

    return evaluated
