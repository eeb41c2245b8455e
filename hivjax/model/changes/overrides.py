"""What acts on a parameter's own value before the model reads it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from hivjax.numerics.arrays import Array, Values


class Target(NamedTuple):
    """A parameter or a coefficient, or some of its entries."""

    parameter: str
    shape: tuple[int, ...] = ()  # of the whole
    places: tuple[int | None, ...] = ()  # along each axis the one entry, or None for all

    @classmethod
    def whole(cls, parameter: str, shape: tuple[int, ...] = ()) -> "Target":
        return cls(parameter, shape, (None,) * len(shape))

    @property
    def own_shape(self) -> tuple[int, ...]:
        return tuple(size for size, place in zip(self.shape, self.places) if place is None)

    @property
    def mask(self) -> np.ndarray:
        mask = np.zeros(self.shape, bool)
        mask[tuple(slice(None) if place is None else place for place in self.places)] = True
        return mask

    def lined_up(self, level: Array) -> Array:
        """A number, or an array of `own_shape`, so that it broadcasts against the whole."""
        if not np.ndim(level):
            return level
        return jnp.broadcast_to(level, self.own_shape)[tuple(slice(None) if p is None else None for p in self.places)]


class Override(NamedTuple):
    """The target takes the value of `level`, or is multiplied by it, while `window` is 1.

    The parameter keeps its name and its own value, so fits, draws and initial values go on using those.
    """

    target: Target
    level: str  # a parameter or a coefficient
    is_factor: bool = False
    window: str | None = None  # a coefficient; None for always

    def applied(self, now: Values) -> Array:
        """The whole parameter, from the values at one time."""
        usual = now[self.target.parameter]
        if callable(usual):
            of_age = cast(Callable[[Array], Array], usual)
            return cast(Array, lambda age: self._mixed(of_age(age), now))
        return self._mixed(usual, now)

    def _mixed(self, usual: Array, now: Values) -> Array:
        # Products with 0 and 1 are exact, and a comparison would be one more switch for the solver to locate.
        share = 1.0 if self.window is None else now[self.window]
        if not self.target.mask.all():
            share = share * self.target.mask.astype(np.float32)
        level = self.target.lined_up(now[self.level])
        if self.is_factor:
            return usual * (1 - share + share * level)
        return (1 - share) * usual + share * level


def overridden(values: Values, overrides: Iterable[Override]) -> dict[str, Array]:
    """The values at one time, after each override in turn."""
    now = dict(values)
    for override in overrides:
        now[override.target.parameter] = override.applied(now)
    return now
