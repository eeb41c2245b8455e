"""What a model declares of its costs, and of the health that is lost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hivjax.errors import ModelError, require_known
from hivjax.model.economics.programmes import Programmes, reading_coverage
from hivjax.model.economics.quantities import Quantity, checked_quantity, checked_strata, quantity_at
from hivjax.model.values import Names
from hivjax.numerics.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Economics:
    """The costs besides the programmes' spending, and what makes up the disability-adjusted life years (DALYs).

        DALYs a year = sum of weight * people + L * HIV deaths a year,   L = (1 - exp(-r * years_lost)) / r

    L is the years that one death loses, discounted to that moment at the rate r = ln(1 + discount). Each value below is
    a number, the name of a parameter, a compartment or a flow, or a function of `(t, y, p)` or `(t, y, p, flow)`.

    Args:
        cost: money in one unit of the model's time, as a flow's rate is people in one. An array is summed.
        disability: the weight, from 0 to 1, of a year in each compartment, or in entries such as `"I[high, aids]"`.
        years_lost: for each death in a flow marked `hiv_death`.
        strata: the axes of "cost" and of "years_lost", where they are arrays over strata.

    >>> economics = hj.Economics(cost=lambda t, y, p: 200 * y.T, disability={"I": 0.274, "T": 0.078}, years_lost=30)
    """

    cost: Quantity | None = None
    disability: Mapping[str, Quantity] = field(default_factory=dict)
    years_lost: Quantity | None = None
    strata: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for label in ("disability", "strata"):
            if not isinstance(getattr(self, label), Mapping):
                raise ModelError(f"`{label}` must be a dict, not {repr(getattr(self, label))[:40]}.")
        for name in self.strata:
            require_known("key of `strata`", name, ("cost", "years_lost"))
        checked = {
            "disability": {
                name: checked_quantity(f"The disability weight of {name!r}", weight, most=1)
                for name, weight in self.disability.items()
            },
            "cost": None if self.cost is None else checked_quantity("`cost`", self.cost),
            "years_lost": None if self.years_lost is None else checked_quantity("`years_lost`", self.years_lost),
            "strata": {name: checked_strata(axes) for name, axes in self.strata.items()},
        }
        vars(self).update(checked)

    @property
    def gives_dalys(self) -> bool:
        return bool(self.disability) or self.years_lost is not None


class Terms(NamedTuple):
    """What programmes and economics give at one instant. What is not declared is None."""

    eligible: dict[str, Array]  # by programme
    cost: Array | None
    disability: dict[str, Array]
    years_lost: Array | None

    @classmethod
    def at(cls, programmes: Programmes, economics: Economics | None, *instant: Array | Names) -> "Terms":
        """`instant` is `t, y, p, flow`, as for an output."""
        declared = economics or Economics()

        def terms(t: Array, y: Names, p: Names, now: Names) -> Terms:
            def value(quantity: Quantity) -> Array:
                return quantity_at(quantity, t, y, p, now)

            return cls(
                eligible={name: value(programme.eligible) for name, programme in programmes.items()},
                cost=None if declared.cost is None else value(declared.cost),
                disability={name: value(weight) for name, weight in declared.disability.items()},
                years_lost=None if declared.years_lost is None else value(declared.years_lost),
            )

        return reading_coverage(terms, programmes)(*instant)  # type: ignore[arg-type]
