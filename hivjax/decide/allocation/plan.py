"""The result of an allocation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.evaluation.evaluating import evaluated
from hivjax.decide.evaluation.result import Evaluation
from hivjax.model.changes.change import Change
from hivjax.model.model import Model, assemble, resolve
from hivjax.solve.request import DEFAULT_RTOL

if TYPE_CHECKING:
    import pandas as pd

PLAN = "plan"


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `allocate` returns. With a list of budgets it is the plan for the last, and `frontier` has them all.

    Attributes:
        budget: money a year. It is infinite if no budget was found that reaches the target.
        spend, current: by programme, under the plan and, as a mean over the period, without it.
        burden, current_burden: the means over the members of `burdens` and `current_burdens`.
        burden_name: what was minimised.
        marginal_cost: by programme, what one unit of burden less would cost if the money went there. It is the spending
            over the whole period, discounted if the burden is. It is infinite where more money would not help.
        reachable: whether the `target` is met. It is True if there is none.
        converged: whether the search settled, on steps that agree with accurate runs.
        ok: for each member that was given, whether it is counted. `failed` says how many are not.
        notes: what a reader must know of the plan.
        model: the model with its members, and with its own spending.
    """

    budget: float
    spend: dict[str, float]
    current: dict[str, float]
    burden_name: str
    burdens: Float[np.ndarray, " members"]
    current_burdens: Float[np.ndarray, " members"]
    marginal_cost: dict[str, float]
    bounds: Mapping[str, tuple[float, float]]
    between: tuple[float, float]
    discount: float
    target: float | None
    reachable: bool
    converged: bool
    ok: Bool[np.ndarray, " given_members"]
    notes: tuple[str, ...]
    model: Model
    _frontier: Float[np.ndarray, "budgets 2+programmes"]
    _is_of_an_output: bool

    @property
    def burden(self) -> float:
        return float(self.burdens.mean())

    @property
    def current_burden(self) -> float:
        return float(self.current_burdens.mean())

    @property
    def failed(self) -> int:
        return int(np.sum(~self.ok))

    @property
    def beats_current(self) -> float:
        """The share of members with less burden than under current spending, by more than the solver's error."""
        margin = DEFAULT_RTOL["float64"] * np.abs(self.current_burdens)
        return float(np.mean(self.burdens < self.current_burdens - margin))

    @property
    def scenario(self) -> dict[str, Change]:
        """The plan, for `simulate`, `compare` and `cost_effectiveness`."""
        return {f"{name}.spend": Change(self.between[0], to=spend) for name, spend in self.spend.items()}

    @property
    def frontier(self) -> "pd.DataFrame":
        """A row for each budget, with its least burden and each programme's spending. For a target, some near it."""
        import pandas as pd

        own = ("budget", "burden")
        return pd.DataFrame(self._frontier, columns=[*own, *(f"{n}.spend" if n in own else n for n in self.spend)])

    @cached_property
    def evaluation(self) -> Evaluation:
        """The scenario "plan" against current spending, as from `cost_effectiveness`. It is run when first read."""
        spec, batch = resolve(self.model)
        counted = assemble(spec, batch.take(np.flatnonzero(self.ok)).values)
        return evaluated(counted, {PLAN: self.scenario}, None, between=self.between, discount=self.discount)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each programme."""
        import pandas as pd

        columns = {"current": self.current, "spend": self.spend, "marginal_cost": self.marginal_cost}
        return pd.DataFrame(columns).rename_axis("programme")

    def __repr__(self) -> str:
        first, last = self.between
        headline = (
            f"Plan for {sum(self.spend.values()):.6g} a year from {first:g} to {last:g}: {self.burden_name} "
            f"{self.burden:.6g}, against {self.current_burden:.6g} with current spending"
        )
        return "\n".join([headline, self.to_pandas().to_string(float_format="{:.6g}".format), *self.notes])
