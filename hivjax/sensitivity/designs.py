"""Ensembles drawn from ranges or distributions."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

import numpy as np

from hivjax.errors import InputError, require_count, require_known
from hivjax.model.values import as_numbers
from hivjax.parallel.memory import require_memory

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

DESIGNS = ("lhs", "sobol", "random", "grid")
FORMS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd of the logarithm"),
    "exponential": ("mean",),
    "beta": ("a", "b"),
    "triangular": ("low", "mode", "high"),
}


@runtime_checkable
class Distribution(Protocol):
    """What is needed of a frozen SciPy distribution."""

    def ppf(self, q: np.ndarray, /) -> np.ndarray: ...


Range: TypeAlias = Sequence[str | float] | np.ndarray | Distribution
Ranges: TypeAlias = Mapping[str, Range]


def distribution(name: str, given: Range) -> "rv_frozen":
    """A SciPy distribution from (low, high), from (form, numbers...), or as it is given."""
    from scipy import stats

    if isinstance(given, Distribution):
        return given
    if not isinstance(given, tuple | list | np.ndarray) or not len(given):
        raise InputError(
            f"The range of {name!r} must be (low, high), or a form with its numbers such as ('normal', 1, 0.1)."
        )
    form, numbers = (given[0].lower().replace("-", ""), given[1:]) if isinstance(given[0], str) else ("uniform", given)
    require_known(f"distribution for {name!r}", form, FORMS)
    x = as_numbers(f"The distribution of {name!r}", numbers)
    usage = f"For {name!r}, {form} takes ({', '.join(FORMS[form])})"
    if x.shape != (len(FORMS[form]),):
        raise InputError(f"{usage}, not {x.size} numbers.")
    with np.errstate(all="ignore"):
        made = {
            "uniform": lambda: stats.uniform(x[0], x[1] - x[0]),
            "loguniform": lambda: stats.loguniform(x[0], x[1]),
            "normal": lambda: stats.norm(x[0], x[1]),
            "lognormal": lambda: stats.lognorm(x[1], scale=x[0]),
            "exponential": lambda: stats.expon(scale=x[0]),
            "beta": lambda: stats.beta(x[0], x[1]),
            "triangular": lambda: stats.triang((x[1] - x[0]) / (x[2] - x[0]), x[0], x[2] - x[0]),
        }[form]()
        if not np.isfinite(made.ppf(0.5)):
            raise InputError(f"{usage}, and {x.tolist()} is not valid: ranges must rise, and scales be positive.")
    return made


def unit_design(design: str, members: int, dimensions: int, seed: int) -> np.ndarray:
    """Points in the unit cube, as (members, dimensions)."""
    from scipy.stats import qmc

    require_known("design", design, DESIGNS)
    require_memory(32 * require_count("members", members) * dimensions)
    rng = np.random.default_rng(require_count("seed", seed, 0, 2**63))
    if design == "grid":
        side = max(2, math.floor(members ** (1 / dimensions) + 1e-9))
        require_memory(32 * side**dimensions * dimensions)
        return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * dimensions, indexing="ij"), -1).reshape(-1, dimensions)
    if design == "random":
        return rng.random((members, dimensions))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return (qmc.Sobol if design == "sobol" else qmc.LatinHypercube)(dimensions, rng=rng).random(members)


def from_unit(ranges: Ranges, points: np.ndarray, on_grid: bool = False) -> dict[str, np.ndarray]:
    values = {}
    for (name, given), column in zip(ranges.items(), points.T):
        made = distribution(name, given)
        if not np.isfinite(made.support()).all():  # no point may sit at an infinite end
            margin = 0.5 / len(np.unique(column)) if on_grid else 1e-12
            column = margin + (1 - 2 * margin) * column
        values[name] = made.ppf(column)
    return values


def require_ranges(ranges: Ranges) -> int:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("Give at least one parameter to vary, as {name: (low, high)}.")
    return len(ranges)


def sample(ranges: Ranges, members: int, *, design: str = "lhs", seed: int = 0) -> dict[str, np.ndarray]:
    """Parameter values for an ensemble, ready to pass as `params`.

    Args:
        ranges: for each parameter, (low, high) or one of ("uniform", low, high), ("loguniform", low, high),
            ("normal", mean, sd), ("lognormal", median, sd of the logarithm), ("beta", a, b),
            ("triangular", low, mode, high), or any SciPy distribution.
        design: "lhs" (Latin hypercube), "sobol", "random", or "grid", the largest full grid within `members`.

    >>> hj.sample({"beta": (0.001, 0.003)}, 3, design="grid")
    {'beta': array([0.001, 0.002, 0.003])}
    """
    return from_unit(ranges, unit_design(design, members, require_ranges(ranges), seed), design == "grid")
