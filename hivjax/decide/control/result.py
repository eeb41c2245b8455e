"""What `optimal_control` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from hivjax.decide.control.pontryagin import Pontryagin, checked_by_pontryagin
from hivjax.decide.control.posing import arguments
from hivjax.decide.control.posing.problem import LIMIT_TOLERANCE, Problem
from hivjax.decide.control.solving.optima import Optimum
from hivjax.decide.control.strategies import Strategies
from hivjax.errors import InputError, require_known, warn
from hivjax.model.model import Model

if TYPE_CHECKING:
    import pandas as pd

_SAME_TOTAL = 1e-6  # relative; the accuracy of a simulation


@dataclass(frozen=True, eq=False)
class Control:
    """The best schedules, as straight lines through `values` at the times `t`.

    Attributes:
        name, values: the control and an array; or, if a list was given, the controls and a dict of arrays.
        total: `burden` plus `cost` plus `terminal`. Each is a mean over any ensemble.
        uncontrolled: the total with no control in use.
        baseline: the total with every control held at its lower bound.
        peaks: the highest value of each output that has a limit.
        converged: whether the search came to rest, and a full simulation confirms its total and its limits.
        notes: what needs a second look. Each was also a warning.
        model: the model with the schedules in place.
    """

    name: str | tuple[str, ...]
    t: Float[np.ndarray, " knots"]
    values: Float[np.ndarray, " knots"] | dict[str, Float[np.ndarray, " knots"]]
    total: float
    burden: float
    cost: float
    baseline: float
    converged: bool
    terminal: float
    uncontrolled: float
    peaks: dict[str, float]
    notes: tuple[str, ...]
    _problem: Problem = field(repr=False)
    _optimum: Optimum = field(repr=False)

    @classmethod
    def of(cls, problem: Problem, optimum: Optimum, by_name: bool) -> "Control":
        if not optimum.found.is_feasible:
            raise InputError(optimum.why_infeasible(problem))
        used = optimum.used
        baseline = optimum.baseline
        uncontrolled = optimum.uncontrolled
        notes = optimum.doubts(problem)
        for label, run in (("baseline", baseline), ("uncontrolled", uncontrolled)):
            if run.failure:
                notes.append(f"`{label}` is NaN, because its run fails ({run.failure}).")
        schedules = {problem.names[index]: optimum.found.values[index].copy() for index in np.flatnonzero(used)}
        burden, cost, terminal = optimum.measured.parts.tolist()
        return cls(
            name=tuple(schedules) if by_name else problem.names[0],
            t=problem.t.copy(),
            values=schedules if by_name else schedules[problem.names[0]],
            total=burden + cost + terminal,
            burden=burden,
            cost=cost,
            baseline=baseline.total,
            converged=optimum.converged,
            terminal=terminal,
            uncontrolled=uncontrolled.total,
            peaks=dict(zip(problem.limits, optimum.measured.highest.max(0).tolist())),
            notes=tuple(notes),
            _problem=problem,
            _optimum=optimum,
        )

    @property
    def schedules(self) -> dict[str, Float[np.ndarray, " knots"]]:
        """`values` as a dict, however the controls were named."""
        return self.values if isinstance(self.values, dict) else {str(self.name): self.values}

    @property
    def until(self) -> float:
        return self._problem.until

    @property
    def limits(self) -> dict[str, float]:
        return dict(self._problem.limits)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        pairs = zip(self._problem.names, self._problem.bounds.tolist())
        return {name: (low, high) for name, (low, high) in pairs if name in self.schedules}

    @property
    def unused(self) -> str:
        """What the controls are held at in the uncontrolled model, in words."""
        return self._problem.describe_unused(np.zeros_like(self._optimum.used))

    @cached_property
    def model(self) -> Model:
        return self._problem.model_with(self._optimum.found.values, self._problem.scheduled(self._optimum.used))

    @cached_property
    def uncontrolled_model(self) -> Model:
        """The model with no control in use."""
        none = np.zeros_like(self._optimum.used)
        return self._problem.model_with(self._problem.constant_schedules(0.0, none), self._problem.scheduled(none))

    @cached_property
    def pontryagin(self) -> Pontryagin:
        """The adjoints from their own equations, and how nearly the schedules minimise the Hamiltonian."""
        return checked_by_pontryagin(self._problem, self._optimum)

    @property
    def adjoints(self) -> dict[str, Float[np.ndarray, "..."]]:
        """By compartment, at the times `t`: what one more there and then would add to the total."""
        return self.pontryagin.adjoints

    @cached_property
    def _strategies(self) -> Strategies:
        return Strategies.solved(self._problem, self._optimum)

    def strategies(self, count: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """A DataFrame with the optimum of every combination of the controls, and its cost-effectiveness.

        Args:
            count: the flows or outputs to count as infections; by default those that `compare` counts.
        """
        counted = arguments.counted(self._problem.model, count)
        return self._strategies.table(counted)

    def strategy(self, names: str | Sequence[str]) -> "Control":
        """The optimum with only some of the controls in use, as in that row of `strategies()`.

        Args:
            names: those controls.
        """
        chosen = arguments.names("names", names)
        for name in chosen or [""]:
            require_known("control", name, self.schedules)
        optimum = self._strategies.using(np.isin(self._problem.names, chosen))
        best = Control.of(self._problem, optimum, by_name=isinstance(self.values, dict))
        for note in best.notes:
            warn(note)
        return best

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.schedules, pd.Index(self.t, name="time"))

    @property
    def comparison(self) -> str:
        """The totals that the optimum is set against, in words."""
        against = f"against {self.uncontrolled:.6g} without control ({self.unused})"
        if self._optimum.uncontrolled.excess(self._optimum.sizes).max() > LIMIT_TOLERANCE:
            against += ", which passes a limit"
        if np.isclose(self.baseline, self.uncontrolled, rtol=_SAME_TOTAL, atol=0):
            return against
        return f"{against}, and {self.baseline:.6g} at the lower bound{'s' * (len(self.schedules) > 1)}"

    def __repr__(self) -> str:
        terminal = f" + terminal {self.terminal:.6g}" if self._problem.terminal else ""
        parts = f"burden {self.burden:.6g} + cost {self.cost:.6g}{terminal} = {self.total:.6g}"
        limits = [f"{name} peaks at {self.peaks[name]:.6g} (limit {limit:g})" for name, limit in self.limits.items()]
        verdict = "a local optimum" if self.converged else "not converged"
        return f"Control({', '.join(self.schedules)}: {'; '.join([f'{parts}, {self.comparison}', *limits, verdict])})"
