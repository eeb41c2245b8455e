"""The sets of values at which a formula is checked: the model's own, and random ones around them."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sympy import Basic, Expr, Symbol

from hivjax.errors import HivjaxError, HivjaxWarning, NoFormulaError, TimeLimitError, warn
from hivjax.formulas.algebra.numbers import values_at
from hivjax.formulas.algebra.worker import within
from hivjax.formulas.reading.entries import entry_names
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Values
from hivjax.numerics.linear import attainable

RANDOM_SETS = 3
_WIDE = 0.4  # the share by which a random value may differ from the model's
_NARROW = 0.01  # the same, for a formula that takes one side of a switch or one of several states
_LEAST_COMPARED = 2  # of the random sets, which must have a numerical result
AGREEMENT = 1e-6  # numerical thresholds and states are good to about 1e-9
_FLOOR = 1e-3  # of the largest number compared: what is smaller may be a rounded zero


class Member(NamedTuple):
    """One set of values, by name and by symbol."""

    values: Values
    point: dict[Symbol, float]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Random values may break a paper's assumptions, which is no concern of the user's."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", HivjaxWarning)
        yield


def agree(formula: ArrayLike, numerical: ArrayLike, tolerance: float = AGREEMENT, floor: float = 0.0) -> bool:
    formula, numerical = np.ravel(formula), np.ravel(numerical)
    largest = np.abs(numerical[np.isfinite(numerical)]).max(initial=0)
    close = attainable(tolerance)
    return bool(np.isclose(formula, numerical, close, close * max(_FLOOR * largest, floor)).all())


class Members:
    """`held` maps a parameter to 0, or to the parameter that it must equal, in every set."""

    def __init__(self, spec: Spec, values: Values, seconds: float, held: Mapping[Symbol, Expr] | None = None) -> None:
        self.spec = spec
        self.seconds = seconds
        self.held = held or {}
        self.own = self.member(values)
        self.wide, self.narrow = (
            [self._drawn(spread, seed) for seed in range(RANDOM_SETS)] for spread in (_WIDE, _NARROW)
        )

    def member(self, values: Values) -> Member:
        point = {
            Symbol(entry): float(number)
            for name in self.spec.parameters
            for entry, number in zip(entry_names(self.spec, name, np.shape(values[name])), np.ravel(values[name]))
        }
        return Member(values, point)

    def at_point(self, point: Mapping[Symbol, float]) -> Member:
        """The model's own values, but for those in `point`."""
        whole = self.own.point | dict(point)
        whole |= {symbol: whole.get(value, 0.0) for symbol, value in self.held.items()}
        values = dict(self.own.values)
        for name in self.spec.parameters:
            shape = np.shape(values[name])
            values[name] = np.reshape([whole[Symbol(entry)] for entry in entry_names(self.spec, name, shape)], shape)
        return Member(values, whole)

    def _drawn(self, spread: float, seed: int) -> Member:
        """A value up to 1 is not raised, since it may be a share that declares no range."""
        random = np.random.default_rng(seed)
        values = dict(self.own.values)
        for name, declared in self.spec.parameters.items():
            own = np.asarray(values[name], float)
            most = np.where(np.abs(own) <= 1, 1, 1 + spread)
            drawn = own * random.uniform(1 - spread, most, own.shape)
            drawn = np.where(own == 0, spread * random.uniform(0.05, 0.25, own.shape), drawn)
            values[name] = np.clip(drawn, declared.min, declared.max)
        return self.at_point(self.member(values).point)

    def evaluated(self, expressions: Sequence[Basic], points: Sequence[Mapping[Symbol, complex]]) -> np.ndarray:
        """With a row for each point."""
        return np.array(within(self.seconds, values_at, list(expressions), list(points)), complex)

    def verify(self, what: str, holds: Callable[[Member], bool | None]) -> None:
        """`holds` gives None, or raises, where there is no numerical result to compare with."""

        def verdicts(members: Sequence[Member]) -> list[bool]:
            found = []
            for member in members:
                try:
                    with quietly():
                        found.append(holds(member))
                except TimeLimitError:
                    raise
                except HivjaxError:
                    continue
            return [verdict for verdict in found if verdict is not None]

        with quietly():
            if holds(self.own) is False:
                raise NoFormulaError("what was derived does not give the numerical result at the model's values")
        wide = verdicts(self.wide)
        if all(wide) and len(wide) >= _LEAST_COMPARED:
            return
        narrow = verdicts(self.narrow)
        if len(narrow) < _LEAST_COMPARED:
            raise NoFormulaError("it has no numerical result at nearby values, so no formula can be checked")
        if not all(narrow):
            raise NoFormulaError("what was derived does not give the numerical result at nearby values")
        if not all(wide):
            warn(f"The formula for {what} holds near the model's values, but not at all others that were tried.")

    def verify_equal(self, what: str, formulas: Sequence[Basic], numerical: Callable[[Values], ArrayLike]) -> None:
        self.verify(what, lambda one: agree(self.evaluated(formulas, [one.point]), numerical(one.values)))
