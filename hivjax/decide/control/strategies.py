"""Every combination of the controls, each at its own optimum, and which are worth their cost."""

from dataclasses import dataclass
from itertools import combinations, permutations
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.control.posing.problem import LIMIT_TOLERANCE, Problem, Schedules
from hivjax.decide.control.solving.optima import AGREEMENT, Optimum, optima
from hivjax.decide.control.solving.runs import simulated, summed
from hivjax.decide.frontier import efficient_frontier
from hivjax.errors import InputError, warn
from hivjax.solve.records import TOTAL

if TYPE_CHECKING:
    import pandas as pd

NONE = "none"
INFEASIBLE = "infeasible"
_MOST_CONTROLS = 8  # which make 255 strategies
_RESOLUTION = 1e-5  # of the largest cost or count. Two optima that differ by less cannot be told apart


@dataclass(frozen=True, eq=False)
class Strategies:
    problem: Problem
    optima: list[Optimum]  # by rising number of controls

    @classmethod
    def solved(cls, problem: Problem, whole: Optimum) -> "Strategies":
        """Of the controls that `whole` uses."""
        problem.require_unchanged()
        controls = np.flatnonzero(whole.used)
        if len(controls) > _MOST_CONTROLS:
            raise InputError(
                f"{len(controls)} controls make {2 ** len(controls):,} strategies. At most {_MOST_CONTROLS} controls "
                "can be combined. Call optimal_control for each combination that matters."
            )
        chosen = [some for size in range(1, len(controls)) for some in combinations(controls, size)]
        sets = np.array([np.isin(np.arange(len(whole.used)), some) for some in chosen])
        return cls(problem, [*(optima(problem, sets, None) if chosen else []), whole])

    def using(self, used: Bool[np.ndarray, " controls"]) -> Optimum:
        return next(optimum for optimum in self.optima if (optimum.used == used).all())

    def table(self, counted: list[str]) -> "pd.DataFrame":
        import pandas as pd

        problem = self.problem
        problem.require_unchanged()
        whole = self.optima[-1]
        none = np.zeros_like(whole.used)
        sets = [none, *(optimum.used for optimum in self.optima)]
        values = np.array([problem.constant_schedules(0.0, none), *(optimum.found.values for optimum in self.optima)])
        schedules = Schedules(values, np.array([problem.scheduled(used) for used in sets]))
        idle = whole.uncontrolled
        if idle.failure:
            raise InputError(
                f"Without control ({problem.describe_unused(none)}) the run fails ({idle.failure}). Set `unused`."
            )
        parts = np.array([idle.parts, *(optimum.measured.parts for optimum in self.optima)])
        infections = self._counts(schedules, counted)
        is_feasible = np.array([idle.excess(whole.sizes).max() <= LIMIT_TOLERANCE] + self._feasible)
        # Where no schedule meets the limits there is no optimum. The uncontrolled run is the reference all the same.
        has_values = np.array([True, *self._feasible])
        parts[~has_values] = np.nan
        infections[~has_values] = np.nan
        burden, cost, terminal = parts.T
        averted = infections[0] - infections
        frontier = efficient_frontier(
            cost[is_feasible],
            averted[is_feasible],
            cost_error=_RESOLUTION * np.nanmax(np.abs(cost)),
            effect_error=_RESOLUTION * np.nanmax(np.abs(infections)),
        )
        columns = {"total": parts.sum(1), "burden": burden, "terminal": terminal, "cost": cost}
        columns |= {"infections": infections, "averted": averted}
        labels = [problem.listed(used, " + ") or NONE for used in sets]
        table = pd.DataFrame(columns, pd.Index(labels, name="strategy"))
        table = table.assign(icer=np.nan, dominated=False, status=INFEASIBLE)
        table.loc[is_feasible, "icer"] = frontier.icer
        table.loc[is_feasible, "dominated"] = frontier.dominated
        table.loc[is_feasible, "status"] = list(frontier.status)
        table["converged"] = [True, *(optimum.converged for optimum in self.optima)]
        table["unused"] = [problem.describe_unused(used) for used in sets]
        table.attrs = {"infections": counted}
        self._warn_of_doubts()
        return table

    @property
    def _feasible(self) -> list[bool]:
        return [optimum.found.is_feasible for optimum in self.optima]

    def _counts(self, schedules: Schedules, counted: list[str]) -> Float[np.ndarray, " strategies"]:
        totals = tuple(TOTAL + name for name in counted)
        solution = simulated(self.problem, schedules, np.array([self.problem.until]), totals)
        if solution.message:
            raise InputError(f"The infections could not be counted. {solution.message}")
        return np.sum([summed(self.problem, solution, name)[..., -1].mean(1) for name in totals], axis=0)

    def _warn_of_doubts(self) -> None:
        for optimum in self.optima:
            for doubt in optimum.doubts(self.problem) if optimum.found.is_feasible else ():
                warn(f"In the strategy {self.problem.listed(optimum.used, ' + ')}: {doubt}")
        low, high = self.problem.bounds.T
        may_idle = (low <= self.problem.idle_levels) & (self.problem.idle_levels <= high)
        for fewer, more in permutations((own for own in self.optima if own.found.is_feasible), 2):
            is_within = (fewer.used <= more.used).all() and may_idle[more.used & ~fewer.used].all()
            gain = more.measured.total - fewer.measured.total
            if is_within and gain > AGREEMENT * more.measured.size:
                warn(
                    f"The optimum of {self.problem.listed(more.used, ' + ')} is only a local one, since "
                    f"{self.problem.listed(fewer.used, ' + ')} alone does better. Try more `starts`."
                )
