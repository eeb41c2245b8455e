"""A reported time series."""

from typing import Any

import numpy as np

from hivjax.errors import DataError

FIELDS = ("t", "value", "lower", "upper", "below", "above")


class Series:
    """Values over time, sorted by time, without the missing ones.

    Attributes:
        lower, upper: published bounds; NaN where there are none.
        below, above: True where the true value is only known to be below or above `value`.

    >>> hj.Series([2001, 2000, 2002], [5, 3, np.nan]).value
    array([3., 5.])
    """

    def __init__(
        self,
        t: Any,
        value: Any,
        lower: Any = None,
        upper: Any = None,
        below: Any = None,
        above: Any = None,
        *,
        name: str = "",
        location: str | None = None,
    ) -> None:
        given = dict(zip(FIELDS, (t, value, lower, upper, below, above)))
        arrays: dict[str, np.ndarray] = {}
        for field, numbers in given.items():
            blank = 0 if field in ("below", "above") else np.nan
            try:
                arrays[field] = np.full(np.shape(t), blank) if numbers is None else np.array(numbers, float)
            except (TypeError, ValueError):
                raise DataError(f"A series' `{field}` must be numbers.") from None
            if arrays[field].ndim != 1 or arrays[field].shape != arrays["t"].shape:
                raise DataError(f"A series' `{field}` has shape {arrays[field].shape}. Give one number for each time.")
        if not np.isfinite(arrays["t"]).all() or np.isinf(arrays["value"]).any():
            raise DataError("A series' times must be finite, and its values finite or NaN for missing.")
        order = np.argsort(arrays["t"], kind="stable")
        order = order[~np.isnan(arrays["value"][order])]
        self.t, self.value, self.lower, self.upper = (arrays[field][order] for field in FIELDS[:4])
        self.below, self.above = (arrays[field][order] != 0 for field in FIELDS[4:])
        self.name, self.location = name, location
        where = f" of {location}" if location else ""
        if (twice := np.diff(self.t) == 0).any():
            raise DataError(
                f"The series{where} has the time {self.t[1:][twice][0]:g} twice. Keep one value for each time."
            )
        if (swapped := self.lower > self.upper).any():
            raise DataError(f"The series{where} has its lower bound above its upper at {self.t[swapped][0]:g}.")

    def between(self, first: float = -np.inf, last: float = np.inf) -> "Series":
        """The part from the time `first` to `last`, both included."""
        kept = (self.t >= first) & (self.t <= last)
        return Series(*(getattr(self, field)[kept] for field in FIELDS), name=self.name, location=self.location)

    def first_fall(self) -> float | None:
        falls = (np.diff(self.value) < 0) & ~self.below[:-1] & ~self.above[1:]
        return float(self.t[1:][falls][0]) if falls.any() else None

    def to_pandas(self) -> Any:
        import pandas as pd

        return pd.DataFrame({field: getattr(self, field) for field in FIELDS[1:]}, pd.Index(self.t, name="time"))

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        span = f" from {self.t[0]:g} to {self.t[-1]:g}" if len(self) else ""
        return (
            f"Series({''.join(f'{label}; ' for label in (self.location, self.name) if label)}{len(self)} values{span})"
        )
