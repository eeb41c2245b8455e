"""The box that free parameters are sought in, and coordinates from 0 to 1 across it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hivjax.analysis.designs import unit_design
from hivjax.errors import InputError
from hivjax.model.values import Array, Parameter, as_numbers
from hivjax.solve.layout import Rows

_OPEN_RANGE = 1000.0  # without a bound, a value is sought within this factor of its start
_TIMING_RANGE = 8.0  # the same for delays and periods, whose range sizes the solver
_START_RANGE = 4.0  # and the starting points lie within this factor


@dataclass(frozen=True)
class Space:
    """x = low + knee sinh(stretch u): linear near the lower bound, and logarithmic beyond `knee`."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    low: np.ndarray
    high: np.ndarray
    knee: np.ndarray
    start: np.ndarray
    open_ends: np.ndarray  # (2, size): which of the lower and upper bounds nobody declared

    @classmethod
    def of(cls, free: Mapping[str, Parameter], bounds: Mapping[str, Any], timing: frozenset[str]) -> "Space":
        """`free` holds each parameter's starting value and declared range."""
        rows = []
        for name, declared in free.items():
            least, most = declared.min, declared.max
            if name in bounds:
                ends = np.array(bounds[name], float) if _is_pair(bounds[name]) else np.zeros(2)
                if not least <= ends[0] < ends[1] <= most:
                    raise InputError(
                        f"The bounds of {name!r} must be (low, high) within its range [{least:g}, {most:g}]."
                    )
                least, most = ends
            for start in np.ravel(as_numbers(f"The start of {name!r}", declared.value)):
                rows.append(_box(name, start, least, most, name in timing and name not in bounds))
        low, high, knee, start, *open_ends = np.array(rows).T
        return cls(
            tuple((name, np.shape(p.value)) for name, p in free.items()),
            low,
            high,
            knee,
            start,
            np.array(open_ends, bool),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.shapes)

    @property
    def labels(self) -> list[str]:
        """One for each coordinate."""
        return [f"{name}{list(index)}" if index else name for name, shape in self.shapes for index in np.ndindex(shape)]

    @property
    def stretch(self) -> np.ndarray:
        return np.arcsinh((self.high - self.low) / self.knee)

    def values(self, u: Array, xp: Any = np) -> Array:
        x = self.low + self.knee * xp.sinh(self.stretch * u)
        return xp.where(x > self.high, self.high, x)  # rounding may not carry it past the bound

    def slopes(self, u: np.ndarray) -> np.ndarray:
        return self.knee * self.stretch * np.cosh(self.stretch * u)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.clip(np.arcsinh((x - self.low) / self.knee) / self.stretch, 0, 1)

    def named(self, x: Array) -> dict[str, Array]:
        """Values by name, from coordinates' values on the last axis."""
        rows = Rows(dict(self.shapes))
        return {name: x[..., span].reshape((*x.shape[:-1], *rows.shapes[name])) for name, span in rows.spans.items()}

    def starts(self, count: int, seed: int) -> np.ndarray:
        """The given start, then a Sobol design over the box, kept near the start on a side that has no bound."""
        reach = np.where(self.start == 0, 1, np.abs(self.start))
        below = np.where(self.low >= 0, self.start / _START_RANGE, self.start - reach)
        low = np.where(self.open_ends.any(0) & (self.open_ends[0] | (self.low == 0)), self.coordinates(below), 0)
        high = np.where(self.open_ends[1], self.coordinates(self.start + (_START_RANGE - 1) * reach), 1)
        spread = low + (high - low) * unit_design("sobol", count, len(low), seed)
        return np.concatenate([self.coordinates(self.start)[None], spread[: count - 1]])


def _is_pair(value: Any) -> bool:
    return (
        isinstance(value, tuple | list | np.ndarray)
        and len(value) == 2
        and all(isinstance(v, int | float | np.number) for v in value)
    )


def _box(name: str, start: float, least: float, most: float, is_timing: bool) -> tuple[float, ...]:
    if not least <= start <= most or least == most:
        raise InputError(
            f"{name!r} starts at {start:g}, and has no room in its bounds [{least:g}, {most:g}]. Give `start`."
        )
    size = abs(start) or 1.0
    low = least if math.isfinite(least) else start - _OPEN_RANGE * size
    high = most if math.isfinite(most) else start + _OPEN_RANGE * size
    if is_timing and start > 0 and least >= 0:
        low, high = max(low, start / _TIMING_RANGE), min(high, start * _TIMING_RANGE)
    knee = start - low or (high - low) / 100
    if low > 0 and high > 50 * low:
        knee = low
    elif not math.isfinite(most) and math.isfinite(least):
        knee /= 10
    return low, high, knee, start, low != least, high != most
