"""The result of a simulation."""

import html
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.errors import InputError, import_extra, require_known, unknown
from hivjax.model.parts import Caption
from hivjax.model.spec import caption_in
from hivjax.model.strata import Strata, split
from hivjax.numerics.arrays import Array, concrete, is_traced
from hivjax.solve import records
from hivjax.solve.records import Run
from hivjax.solve.switches.tracking import MOST_EVENTS

if TYPE_CHECKING:
    import pandas as pd
    import xarray

OK, OVERFLOW, NEGATIVE, INACCURATE, INVALID, SLIDING, TOO_MANY_EVENTS = range(7)
STATUS_NAMES = ("ok", "overflow", "negative", "inaccurate", "invalid", "sliding", "too_many_events")
_EXPLANATIONS = {
    OVERFLOW: "overflowed or became NaN{when}. Either the model blows up there, or it is stiff and needs a smaller "
    "dt (or none)",
    NEGATIVE: (
        "went negative{when}. Check that every outflow vanishes with its compartment, or declare the model signed"
    ),
    INACCURATE: "missed the tolerance (estimated error {error:.1e}), or ran out of steps. Its steps are too coarse: "
    "give a smaller dt or none, or loosen rtol. If the model is stiff, pass method='implicit'",
    SLIDING: "met a jump that cannot be located{when}: a switch or an event turns back and forth with no time between, "
    "as when the solution slides along a threshold. Later values are rough, and derivatives are not valid. "
    "Smooth the switch, or give it hysteresis with two events",
    TOO_MANY_EVENTS: f"had more than {MOST_EVENTS:,} events and turns of switches{{when}}, and stops there",
    INVALID: (
        "had a parameter, delay or period outside its range. Under jit, declare min and max for delays and periods"
    ),
}
_DELAY_OUT_OF_RANGE = "had a delay that turned negative or passed its `longest`{when}, and stops there"


class Diagnostics(NamedTuple):
    code: Int[Array, " *members"]  # the status, as an index into `STATUS_NAMES`
    failed_at: Float[Array, " *members"]
    error: Float[Array, " *members"]


@jax.tree_util.register_pytree_node_class
class Solution:
    """Trajectories by name: `sol["I"]` has shape (members, times), or (times,) if no parameter is an array.

    Attributes:
        t: the output times.
        ok: per member, whether the result can be trusted.
        status: per member, "ok", "overflow", "negative", "inaccurate", "invalid", "sliding" or "too_many_events".
        failed_at: per member, when it went wrong; NaN if it did not.
        error: per member, the estimated error relative to each compartment's largest value.
        steps: the most steps that a member took. On a shared grid, those that breakpoints add are not counted.

    >>> sol = hj.simulate(hj.load_model("sica"), {"beta": [0.001, 0.002]}, times=[0, 10, 50])
    >>> sol["I"].shape, sol["cumulative_infection"].shape, sol.status.tolist()
    ((2, 3), (2, 3), ['ok', 'ok'])
    """

    t: Float[np.ndarray, " times"]
    failed_at: Float[Array, " *members"]
    error: Float[Array, " *members"]
    steps: int
    _fetch: Callable[[str], Array] | None = None  # solves for an output that was not recorded
    _varied: Mapping[str, Array] | None = None  # the values that differ between members, for a figure's legend
    # For a solution that an earlier release pickled without them.
    _t0 = 0.0
    _strata = Strata()
    _captions: Mapping[str, Caption] = {}

    def __init__(
        self,
        *,
        t: Float[np.ndarray, " times"],
        t0: float,
        values: dict[str, Array],
        profiles: dict[str, Array],
        diagnostics: Diagnostics,
        steps: int,
        ages: Float[np.ndarray, " ages"],
        time_unit: str,
        strata: Strata,
        captions: Mapping[str, Caption],
    ) -> None:
        self.t = t
        self._t0 = t0
        self.steps = steps
        self.ages = ages
        self.time_unit = time_unit
        self.failed_at = diagnostics.failed_at
        self.error = diagnostics.error
        self._code = diagnostics.code
        self._values = values
        self._profiles = profiles
        self._names = tuple(values)
        self._strata = strata
        self._captions = dict(captions)

    @property
    def names(self) -> tuple[str, ...]:
        """What was recorded. Other outputs are computed when they are first asked for."""
        return self._names

    def __getitem__(self, name: str) -> Array:
        if name in self._values:
            return self._values[name]
        whole, indices = split(name)
        if indices and whole in self._values:
            array = self._values[whole]
            return array[(..., *self._strata.position(name, array.shape[np.ndim(self._code) + 1 :]))]
        if self._fetch is None:
            raise unknown("recorded output (list it in simulate's `outputs`)", name, self._values)
        found = self._fetch(name)
        if not is_traced(found):
            self._values[name] = found
        return found

    def caption(self, name: str) -> Caption:
        """The `unit` and the `label` that the model declares for an output. What it does not declare is empty.

        Args:
            name: an output, its running total, or one of its groups.
        """
        return caption_in(self._captions, name)

    def profile(self, name: str) -> Float[Array, "*members times ages"]:
        """The density of an age-structured compartment.

        Args:
            name: the compartment. Its density is given at the `ages` that were passed to `simulate`.
        """
        if not len(self.ages):
            raise InputError("Age profiles were not recorded. Pass `ages=` to simulate.")
        require_known("age-structured compartment", name, self._profiles)
        return self._profiles[name]

    @property
    def ok(self) -> Bool[Array, " *members"]:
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
        codes, failed_at, error = (np.asarray(concrete(v)).ravel() for v in (self._code, self.failed_at, self.error))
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
                if code == INVALID and np.isfinite(failed_at[members[0]]):
                    explanation = _DELAY_OUT_OF_RANGE
                lines.append(f"{who} {explanation.format(when=when, error=error[members].max())}.")
        return " ".join(lines)

    def _columns(self) -> dict[str, Float[np.ndarray, "members times"]]:
        """Every recorded series as (members, times). An array compartment gives one for each group."""
        columns = {}
        for name in self._names:
            value = np.asarray(self._values[name])
            value = value if np.ndim(self._code) else value[None]
            for label, position in self._strata.entries(name, value.shape[2:]).items():
                columns[label] = value[(..., *position)]
        return columns

    def to_pandas(self) -> "pd.DataFrame":
        """A DataFrame with a column for each output, indexed by time, or by member and time.

        Its `attrs` hold "time_unit", and the declared "units" and "labels" by column.
        """
        import pandas as pd

        index = pd.Index(self.t, name="time")
        if np.ndim(self._code):
            index = pd.MultiIndex.from_product([range(len(self._code)), self.t], names=["member", "time"])
        table = pd.DataFrame({name: column.ravel() for name, column in self._columns().items()}, index)
        table.attrs = table_attributes(self._captions, table.columns, self.time_unit)
        return table

    def to_xarray(self) -> "xarray.Dataset":
        """An xarray Dataset over member, time, age and the strata, with any declared `units` and `long_name`."""
        members = ("member",) * np.ndim(self._code)
        labels = {}
        variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        for name in self._names:
            value = np.asarray(self._values[name])
            groups = [f"{name}_group{i or ''}" for i in range(value.ndim - len(members) - 1)]
            for axis, stratum in enumerate(self._strata.kept_axes(name)):
                is_taken = stratum in (*groups, *members, "time", "status", *self._names)
                groups[axis] = f"{stratum}_{axis + 1}" if is_taken else stratum
                labels[groups[axis]] = list(self._strata.labels_of[stratum])
            variables[name] = ((*members, "time", *groups), value)
        variables |= {f"{n}_density": ((*members, "time", "age"), np.asarray(v)) for n, v in self._profiles.items()}
        coords = {"time": self.t, "status": (members, self.status)} | ({"age": self.ages} if self._profiles else {})
        # As the `units` of the coordinate, "days" would make xarray read times back from a file as durations.
        dataset = import_extra("xarray", "xarray").Dataset(variables, coords | labels, {"time_unit": self.time_unit})
        for name in self._names:
            caption = self.caption(name)
            described = {"units": caption.unit, "long_name": caption.label}
            dataset[name].attrs.update({key: text for key, text in described.items() if text})
        return dataset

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
        times = tuple(self.t.tolist())
        ages = tuple(self.ages.tolist())
        captions = tuple(self._captions.items())
        static = (self._names, times, self._t0, self.steps, ages, self.time_unit, self._strata, captions)
        return (values, self._profiles, (self._code, self.failed_at, self.error)), static

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Solution":
        """JAX's way to rebuild a solution.

        Args:
            static, children: the two parts that `tree_flatten` gives.
        """
        names, t, t0, steps, ages, time_unit, strata, captions = static
        values, profiles, diagnostics = children
        return cls(
            t=np.array(t),
            t0=t0,
            values=dict(zip(names, values)),
            profiles=profiles,
            diagnostics=Diagnostics(*diagnostics),
            steps=steps,
            ages=np.array(ages),
            time_unit=time_unit,
            strata=strata,
            captions=dict(captions),
        )


def table_attributes(captions: Mapping[str, Caption], names: Iterable[str], time_unit: str) -> dict[str, object]:
    """The `attrs` of a DataFrame of these outputs."""
    declared = {name: caption_in(captions, name) for name in names} if captions else {}
    return {
        "time_unit": time_unit,
        "units": {name: caption.unit for name, caption in declared.items() if caption.unit},
        "labels": {name: caption.label for name, caption in declared.items() if caption.label},
    }


def status_codes(run: Run, valid: Bool[Array, " members"] | bool, error_limit: float) -> Int[Array, " members"]:
    """Each member's status. Where several things went wrong, the cause is named rather than its effects."""
    xp = jnp if isinstance(run.error, jax.Array) else np
    code = xp.where(xp.isfinite(run.failed_at), NEGATIVE, OK)
    code = xp.where((run.error > error_limit) | (run.ending != records.FINISHED), INACCURATE, code)
    code = xp.where(xp.isfinite(run.error), code, OVERFLOW)
    code = xp.where(run.ending == records.SLID, SLIDING, code)
    code = xp.where(run.ending == records.TOO_MANY_EVENTS, TOO_MANY_EVENTS, code)
    return xp.where(valid & (run.ending != records.DELAY_OUT_OF_RANGE), code, INVALID)
