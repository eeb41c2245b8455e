"""The totals of several scenarios on the same members, and what follows from them for a decision."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.evaluation.regression import conditional_means
from hivjax.decide.frontier import Frontier, efficient_frontier
from hivjax.errors import InputError, hint, require_known, warn
from hivjax.model.changes.declaring import OF_A_CHANGE
from hivjax.model.economics.validation import require_dalys
from hivjax.model.model import Model
from hivjax.model.strata import split
from hivjax.numerics.arrays import Numbers, as_numbers

if TYPE_CHECKING:
    import pandas as pd

Totals: TypeAlias = dict[str, dict[str, Float[np.ndarray, " *members"]]]  # by scenario, and then by measure

_ROUNDING = 1e-12  # of the totals: net benefits this near each other are tied
_LEAST_FOR_REGRESSION = 20
_MEMBERS_PER_INPUT = 50  # with fewer, the regression follows the noise, which biases the EVPPI upwards


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `cost_effectiveness` returns. A scenario's net benefit is wtp * DALYs averted - extra cost.

    Attributes:
        scenarios: their names, with "baseline" first.
        measures: those of "cost", "dalys", "infections" and "deaths" that the model declares. The others are zero.
        ok: for each member that was given, whether it is counted. `failed` says how many are not.
        notes: what was counted, and how.
        model: the baseline, with its members.
    """

    scenarios: tuple[str, ...]
    measures: tuple[str, ...]
    between: tuple[float, float]
    discount: float
    ok: Bool[np.ndarray, " members"]
    notes: tuple[str, ...]
    model: Model
    _groups: dict[tuple[str, ...], dict[str, Float[np.ndarray, "scenarios members"]]]  # () or (stratum, label)
    _is_ensemble: bool
    _uncertain: dict[str, list[np.ndarray]]
    _rtol: float

    @property
    def failed(self) -> int:
        return int(np.sum(~self.ok))

    @cached_property
    def totals(self) -> Totals:
        """`totals[scenario][measure]` has a value for each member that is counted, or one number without members."""
        return self._totals(())

    @cached_property
    def by_stratum(self) -> dict[str, dict[str, Totals]]:
        """`by_stratum["sex"]["female"]` is like `totals`. The label "(none)" has what is not by that stratum."""
        found: dict[str, dict[str, Totals]] = {}
        for stratum, label in filter(None, self._groups):
            found.setdefault(stratum, {})[label] = self._totals((stratum, label))
        return found

    def _totals(self, group: tuple[str, ...]) -> Totals:
        members = slice(None) if self._is_ensemble else 0
        return {
            scenario: {measure: values[index, members] for measure, values in self._groups[group].items()}
            for index, scenario in enumerate(self.scenarios)
        }

    def _extra(self, measure: str, group: tuple[str, ...] = ()) -> Float[np.ndarray, "scenarios members"]:
        """Over the baseline, member by member."""
        values = self._groups[group][measure]
        return values - values[0]

    @cached_property
    def _frontier(self) -> Frontier:
        self._require_dalys()
        cost = self._groups[()]["cost"].mean(1)
        dalys = self._groups[()]["dalys"].mean(1)
        return efficient_frontier(
            cost, -dalys, cost_error=self._rtol * np.abs(cost).max(), effect_error=self._rtol * np.abs(dalys).max()
        )

    def _require_dalys(self) -> None:
        require_dalys(self.model._spec)

    @property
    def _has_ratios(self) -> bool:
        return "cost" in self.measures and "dalys" in self.measures

    def to_pandas(self, by: str | None = None) -> "pd.DataFrame":
        """A row for each scenario, with the means over the members, and their differences from the baseline's.

        `status` says whether a scenario is on the efficient frontier. One that is has its `icer`: the extra cost per
        DALY averted, against the next cheaper one there.

        Args:
            by: a stratum, for a row for each scenario and label, without the frontier.
        """
        import pandas as pd

        if by is None:
            table = self._means(())
            if "dalys" in self.measures:
                table = table.assign(icer=self._frontier.icer, status=self._frontier.status)
            return table
        require_known("stratum", by, self.by_stratum)
        table = pd.concat({label: self._means((by, label)) for label in self.by_stratum[by]}, names=[by])
        return table.swaplevel().loc[list(self.scenarios)]

    def _means(self, group: tuple[str, ...]) -> "pd.DataFrame":
        import pandas as pd

        shown = [measure for measure in self._groups[group] if measure in self.measures or "dalys" in self.measures]
        columns = {measure: self._groups[group][measure].mean(1) for measure in shown}
        for measure in shown:
            extra = self._extra(measure, group).mean(1)
            columns |= {"extra_cost": extra} if measure == "cost" else {f"{measure}_averted": 0 - extra}  # never -0
        return pd.DataFrame(columns, pd.Index(self.scenarios, name="scenario"))

    def acceptability(self, wtp: Numbers) -> "pd.Series | pd.DataFrame":
        """For each scenario, the share of members in which it has the greatest net benefit. Ties share equally.

        Args:
            wtp: the willingness to pay for a DALY averted. A list gives a row for each value.
        """
        import pandas as pd

        values = _checked_wtp(wtp)
        dalys, cost = self._extra("dalys"), self._extra("cost")
        shares = []
        for value in values.flat:
            benefit = self._net_benefit(value, dalys, cost)
            size = np.abs(value * self._groups[()]["dalys"][0]) + np.abs(self._groups[()]["cost"][0])
            for later, earlier in itertools.combinations(reversed(range(len(benefit))), 2):
                is_tie = np.all(np.abs(benefit[later] - benefit[earlier]) <= self._rtol * size)  # but for the solver
                if is_tie:
                    benefit[later] = benefit[earlier]
            is_best = benefit >= benefit.max(0) - _ROUNDING * size
            shares.append(np.mean(is_best / is_best.sum(0), axis=1))
        table = pd.DataFrame(shares, pd.Index(values.ravel(), name="wtp"), pd.Index(self.scenarios, name="scenario"))
        return table if values.ndim else table.iloc[0]

    def evpi(self, wtp: Numbers) -> float | np.ndarray:
        """The expected value of perfect information: mean(max net benefit) - max(mean net benefit).

        Args:
            wtp: as in `acceptability`.
        """
        return self._value_of_knowing(wtp, self._extra("dalys"), self._extra("cost"))

    def evppi(self, names: str | Sequence[str], wtp: Numbers) -> float | np.ndarray:
        """The expected value of perfect information on some parameters, learnt together.

        It is the EVPI of the costs and DALYs that are expected from those parameters alone, which a regression over
        the members gives. That needs some hundreds of members, and more for more parameters.

        Args:
            names: parameters that differ between the members, or entries of them. The name of a coefficient or of a
                programme stands for all of its numbers, and `phi.change` for those of a change in `phi`.
            wtp: as in `acceptability`.
        """
        _checked_wtp(wtp)
        self._require_dalys()
        listed = [names] if isinstance(names, str) else list(names)
        if not listed:
            raise InputError("evppi needs the name of a parameter or more.")
        inputs = np.unique(np.concatenate([self._columns(name) for name in listed], axis=1), axis=1)
        members, count = inputs.shape
        if members < _LEAST_FOR_REGRESSION:
            raise InputError(f"evppi needs {_LEAST_FOR_REGRESSION} members at the least, and has {members}.")
        if members < _MEMBERS_PER_INPUT * count:
            warn(f"{members} members are few for this EVPPI. Use {_MEMBERS_PER_INPUT * count} or more.")
        extras = np.concatenate([self._extra("dalys"), self._extra("cost")])
        dalys, cost = np.split(conditional_means(inputs, extras.T).T, 2)
        return self._value_of_knowing(wtp, dalys, cost)

    def _columns(self, name: str) -> Float[np.ndarray, "members inputs"]:
        whole, indices = split(name)
        rests = {key: key.removeprefix(whole) for key in self._uncertain if f"{key}.".startswith(f"{whole}.")}
        keys = [key for key, rest in rests.items() if not OF_A_CHANGE.search(rest)]
        arrays = [values for key in keys for values in self._uncertain[key]]
        if indices:
            strata = self.model._spec.all_strata
            arrays = [own[(slice(None), *strata.position(name, own.shape[1:]))] for own in arrays if own.ndim > 1]
        columns = [column for own in arrays for column in own.reshape(len(own), -1).T if np.ptp(column)]
        if not columns:
            raise InputError(
                f"{name!r} does not differ between the members, so there is nothing to learn of it. "
                f"{hint(name, self._uncertain.keys() - {whole})}"
            )
        return np.transpose(columns)

    def _net_benefit(self, wtp: float, dalys: np.ndarray, cost: np.ndarray) -> Float[np.ndarray, "scenarios members"]:
        self._require_dalys()
        return -wtp * dalys - cost

    def _value_of_knowing(self, wtp: Numbers, dalys: np.ndarray, cost: np.ndarray) -> float | np.ndarray:
        values = _checked_wtp(wtp)
        gains = []
        for value in values.flat:
            benefit = self._net_benefit(value, dalys, cost)
            gains.append(np.mean(benefit.max(0) - benefit[benefit.mean(1).argmax()]))
        return np.array(gains) if values.ndim else float(gains[0])

    def __repr__(self) -> str:
        first, last = self.between
        members = f", means over {self.ok.sum()} members" if self._is_ensemble else ""
        failed = f" ({self.failed} more failed)" if self.failed else ""
        table = self.to_pandas().to_string(float_format="{:.6g}".format)
        missing = [measure for measure in self._groups[()] if measure not in self.measures and measure in table]
        undeclared = f"\nThe model declares nothing for: {', '.join(missing)}." if missing else ""
        return f"Scenarios from {first:g} to {last:g}{members}{failed}\n{table}{undeclared}"


def _checked_wtp(wtp: Numbers) -> np.ndarray:
    values = np.asarray(as_numbers("wtp", wtp))
    if values.ndim > 1 or not values.size or values.min() < 0:
        raise InputError("wtp is what a DALY averted is worth: one number or a list of them, none negative.")
    return values
