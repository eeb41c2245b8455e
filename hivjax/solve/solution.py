"""The result of a simulation."""

import html
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hivjax.errors import InputError, import_extra, require_known, unknown
from hivjax.model.values import Array, concrete, is_traced

OK, OVERFLOW, NEGATIVE, INACCURATE, INVALID = range(5)
STATUS_NAMES = ("ok", "overflow", "negative", "inaccurate", "invalid")
_EXPLANATIONS = {
    OVERFLOW: "overflowed or became NaN{when}. Either the model blows up there, or it is stiff and needs a smaller "
    "dt (or none)",
    NEGATIVE: (
        "went negative{when}. Check that every outflow vanishes with its compartment, or declare the model signed"
    ),
    INACCURATE: "missed the tolerance (estimated error {error:.1e}). The step is too coarse, or the model is stiff or "
    "has an undeclared jump: give a smaller dt or none, loosen rtol, or slow the fastest rate",
    INVALID: (
        "had a parameter, delay or period outside its range. Under jit, declare min and max for delays and periods"
    ),
}


@jax.tree_util.register_pytree_node_class
class Solution:
    """Trajectories by name: `sol["I"]` has shape (members, times), or (times,) if no parameter is an array.

    Attributes:
        t: the output times.
        ok: per member, whether the result can be trusted.
        status: per member, "ok", "overflow", "negative", "inaccurate" or "invalid".
        failed_at: per member, when it overflowed or went negative; NaN if it did not.
        error: per member, the estimated error relative to each compartment's largest value.
        steps: the number of steps, not counting those that breakpoints add.

    >>> sol = hj.simulate(hj.load_model("sica"), {"beta": [0.001, 0.002]}, times=[0, 10, 50])
    >>> sol["I"].shape, sol["cumulative_infection"].shape, sol.status.tolist()
    ((2, 3), (2, 3), ['ok', 'ok'])
    """

    def __init__(
        self,
        t: np.ndarray,
        values: dict[str, Array],
        profiles: dict[str, Array],
        diagnostics: tuple[Array, Array, Array],
        steps: int,
        ages: np.ndarray,
        time_unit: str,
        fetch: Callable[[str], Array] | None = None,
    ) -> None:
        self.t, self.steps, self.ages, self.time_unit = t, steps, ages, time_unit
        self._values, self._profiles, self._fetch = values, profiles, fetch
        self._names = tuple(values)
        self._code, self.failed_at, self.error = diagnostics

    @property
    def names(self) -> tuple[str, ...]:
        """What was recorded. Other outputs are computed when they are first asked for."""
        return self._names

    def __getitem__(self, name: str) -> Array:
        if name in self._values:
            return self._values[name]
        if self._fetch is None:
            raise unknown("recorded output (list it in simulate's `outputs`)", name, self._values)
        found = self._fetch(name)
        if not is_traced(found):
            self._values[name] = found
        return found

    def profile(self, name: str) -> Array:
        """The density of an age-structured compartment, with shape (members, times, ages) or (times, ages)."""
        if not len(self.ages):
            raise InputError("Age profiles were not recorded. Pass `ages=` to simulate.")
        require_known("age-structured compartment", name, self._profiles)
        return self._profiles[name]

    @property
    def ok(self) -> Array:
        return self._code == OK

    @property
    def status(self) -> Array:
        code = concrete(self._code)
        if code is None:
            raise InputError("`status` is text, which JAX cannot trace. Use `ok`, or return the solution first.")
        return np.array(STATUS_NAMES)[code]

    @property
    def message(self) -> str:
        """What went wrong and what to do about it; empty if every member is ok."""
        codes, failed_at, error = (np.ravel(concrete(v)) for v in (self._code, self.failed_at, self.error))  # type: ignore[arg-type]
        lines = []
        for code, explanation in _EXPLANATIONS.items():
            members = np.flatnonzero(codes == code)
            if members.size:
                who = (
                    f"{members.size} of {codes.size} members (first: {members[0]})"
                    if np.ndim(self._code)
                    else "The run"
                )
                when = f" by t = {failed_at[members[0]]:.6g}"
                lines.append(f"{who} {explanation.format(when=when, error=error[members].max())}.")
        return " ".join(lines)

    def _columns(self) -> dict[str, np.ndarray]:
        """Every recorded series as (members, times). An array compartment gives one for each group."""
        columns = {}
        for name in self._names:
            value = np.asarray(self._values[name])
            value = value if np.ndim(self._code) else value[None]
            for index in np.ndindex(value.shape[2:]):
                columns[f"{name}{list(index)}" if index else name] = value[(..., *index)]
        return columns

    def to_pandas(self) -> Any:
        """A DataFrame with a column for each output, indexed by time, or by member and time."""
        import pandas as pd

        index = pd.Index(self.t, name="time")
        if np.ndim(self._code):
            index = pd.MultiIndex.from_product([range(len(self._code)), self.t], names=["member", "time"])
        return pd.DataFrame({name: column.ravel() for name, column in self._columns().items()}, index)

    def to_xarray(self) -> Any:
        """An xarray Dataset over member, time and age."""
        members = ("member",) * np.ndim(self._code)
        variables: dict[str, Any] = {}
        for name in self._names:
            value = np.asarray(self._values[name])
            groups = (f"{name}_group{i or ''}" for i in range(value.ndim - len(members) - 1))
            variables[name] = ((*members, "time", *groups), value)
        variables |= {f"{n}_density": ((*members, "time", "age"), np.asarray(v)) for n, v in self._profiles.items()}
        coords = {"time": self.t, "status": (members, self.status)} | ({"age": self.ages} if self._profiles else {})
        return import_extra("xarray", "xarray").Dataset(variables, coords)

    def __repr__(self) -> str:
        times = f"{len(self.t)} times from {self.t.min():g} to {self.t.max():g}"
        if is_traced(self._code):
            return f"Solution({', '.join(self._names)}; {times}; traced)"
        health = f"{int(np.sum(self.ok))} of {np.size(self.ok)} ok, estimated error {np.max(self.error):.1e}"
        return f"Solution({', '.join(self._names)}; {times}; {health})"

    def _repr_html_(self) -> str:
        preview = {name: column[0] for name, column in self._columns().items()}
        import pandas as pd

        table = pd.DataFrame(preview, pd.Index(self.t, name="time")).to_html(max_rows=10)
        return f"<p>{html.escape(repr(self))}{' First member:' * np.ndim(self._code)}</p>{table}"

    def tree_flatten(self) -> tuple[tuple, tuple]:
        values = [self._values[name] for name in self._names]
        static = (self._names, tuple(self.t.tolist()), self.steps, tuple(self.ages.tolist()), self.time_unit)
        return (values, self._profiles, (self._code, self.failed_at, self.error)), static

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Solution":
        names, t, steps, ages, unit = static
        return cls(np.array(t), dict(zip(names, children[0])), children[1], children[2], steps, np.array(ages), unit)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_fetch": None}
