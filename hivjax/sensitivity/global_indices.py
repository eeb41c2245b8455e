"""Global sensitivity: partial rank correlation, Sobol indices and derivative-based measures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import DTypeLike

from hivjax.errors import InputError, require_count, require_known, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, Params, resolve
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, Numbers
from hivjax.numerics.distributions import Ranges
from hivjax.runtime.memory import require_memory
from hivjax.runtime.progress import Progress
from hivjax.sensitivity.designs import from_unit, require_ranges, sample, unit_design
from hivjax.sensitivity.local import slopes
from hivjax.sensitivity.quantities import Of, Options, Quantity, quantity

if TYPE_CHECKING:
    import pandas as pd

_RESAMPLES = 200  # gives an interval's width to about 5%
_GROUPS = 256  # of sample points, which are resampled whole
_Z95 = 1.959964
_ROUNDING = 1e-11  # a quantity whose relative spread is less does not vary
_RUNS_AT_ONCE = 2**15  # bounds the memory of a solve


@dataclass(frozen=True)
class Sensitivity:
    """Indices by measure and parameter: `result["total"]["beta"]`, with 95% intervals in `lower` and `upper`.

    For a trajectory each has one value for each time in `t`. It is NaN where the quantity does not vary.
    `failed` counts the runs, out of `runs`, that had no sound value and were left out. From `prcc`, `p_values` has
    each parameter's.
    """

    of: str
    estimate: dict[str, dict[str, np.ndarray]]
    lower: dict[str, dict[str, np.ndarray]]
    upper: dict[str, dict[str, np.ndarray]]
    t: np.ndarray | None
    runs: int
    failed: int
    p_values: dict[str, np.ndarray] | None = None

    def __getitem__(self, measure: str) -> dict[str, np.ndarray]:
        require_known("measure", measure, self.estimate)
        return self.estimate[measure]

    def to_pandas(self) -> "pd.DataFrame":
        """A DataFrame with a row for each measure, parameter and time."""
        import pandas as pd

        parts = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        if self.p_values is not None:
            parts["p_value"] = {"prcc": self.p_values}
        times = {} if self.t is None else {"time": self.t}
        tables = [
            pd.DataFrame(
                {"measure": measure, "parameter": name, **times}
                | {k: np.ravel(v[measure][name]) for k, v in parts.items()}
            )
            for measure, by_name in self.estimate.items()
            for name in by_name
        ]
        return pd.concat(tables, ignore_index=True)

    def __repr__(self) -> str:
        return f"Sensitivity of {self.of} ({self.runs} runs, {self.failed} failed)\n{self.to_pandas()}"


def _result(
    of: Of,
    names: Ranges,
    measures: Mapping[str, tuple[np.ndarray, ...]],
    shape: tuple[int, ...],
    t: np.ndarray | None,
    sound: Array,
) -> Sensitivity:
    parts = [
        {m: {n: v.reshape(shape)[()] for n, v in zip(names, found[i])} for m, found in measures.items()}
        for i in range(3)
    ]
    return Sensitivity(
        of if isinstance(of, str) else "the quantity", parts[0], parts[1], parts[2], t, sound.size, int(np.sum(~sound))
    )


def _ensemble(model: Model, params: Params | None, drawn: Mapping[str, np.ndarray]) -> tuple[Spec, Batch]:
    if resolve(model, params)[1].varying:
        raise InputError("The parameters that are not varied need one value each, not arrays.")
    return resolve(model.replace(params), drawn)


def _kept(sound: Array, least: int, measured: Quantity) -> np.ndarray:
    """The sample points at which every run is sound."""
    kept = np.asarray(sound.reshape(-1, sound.shape[-1]).all(0))
    lost = f"{np.sum(~sound)} of {sound.size} runs failed or have no value"
    if kept.sum() < least:
        raise InputError(f"{lost}, which leaves too few. Narrow the ranges, or use more members.{measured.why_none}")
    if not kept.all():
        others = f"The indices use the other {kept.sum()} of {kept.size} sample points, which may bias them."
        warn(f"{lost}. {others}{measured.why_none}")
    return kept


def _varies(values: np.ndarray) -> np.ndarray:
    return np.ptp(values, axis=0) > _ROUNDING * np.abs(values).max(0)


def _warn_if_constant(of: Of, values: np.ndarray) -> None:
    """`values` is (runs, entries). A trajectory may well be the same at its start alone."""
    name = of if isinstance(of, str) else "The quantity"
    if not np.isfinite(values).all():
        warn(f"{name} is infinite in some runs, so indices that are made of its variance are NaN.")
    elif not _varies(values).any():
        warn(f"{name} does not vary: it is {values.flat[0]:.6g} in every run, so its indices are NaN.")


def _bootstrapped(means: Callable[[np.ndarray], np.ndarray], points: int, seed: int) -> tuple[np.ndarray, ...]:
    """The estimate and its interval. `means` maps weights over the sample points, as (sets, points), to estimates."""
    draws = np.random.default_rng(seed).integers(points, size=(_RESAMPLES, points))
    weights = np.stack([np.ones(points), *(np.bincount(row, minlength=points) for row in draws)]) / points
    with np.errstate(invalid="ignore", divide="ignore"):
        found = means(weights)
        spread = _Z95 * found[:, 1:].std(axis=1, ddof=1)
    return found[:, 0], found[:, 0] - spread, found[:, 0] + spread


def prcc(
    model: Model,
    of: Of,
    ranges: Ranges,
    members: int = 1024,
    *,
    params: Params | None = None,
    times: Numbers | None = None,
    at: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    seed: int = 0,
    method: str = "auto",
    dtype: DTypeLike | None = None,
) -> Sensitivity:
    """Partial rank correlation coefficients, as the measure "prcc", on the Latin hypercube that `sample` gives.

    Each is the correlation r between the ranks of a parameter and of the quantity, after both are regressed on the
    ranks of the other parameters. Intervals come from Fisher's transformation, atanh(r). `p_values` has the two-sided
    test of r = 0, by t = r sqrt(f / (1 - r^2)) on f = runs - parameters - 1 degrees of freedom. They are not corrected
    for the number of tests.

    Args:
        model: from `load_model` or `Model`.
        of: the quantity, as in `derivatives`.
        ranges: the parameters to vary, as in `sample`.
        members, seed: the size of the design, and its seed.
        params: values for the parameters that are not varied.
        times, at, dt, rtol, method, dtype: as in `derivatives`.

    >>> result = hj.prcc(hj.load_model("sica"), "R0", {"beta": (0.001, 0.003), "mu": (0.01, 0.02)}, 256)
    >>> bool(result["prcc"]["beta"] > 0.9), bool(result["prcc"]["mu"] < -0.9)
    (True, True)
    """
    from scipy.special import stdtr
    from scipy.stats import rankdata

    drawn = sample(ranges, require_count("members", members, len(ranges) + 4), seed=seed)
    spec, batch = _ensemble(model, params, drawn)
    measured = quantity(spec, batch, of, Options(times, at, dt, rtol, method=method, dtype=dtype))
    values, sound = measured.values(batch)
    kept = _kept(sound, len(ranges) + 4, measured)
    outputs = np.asarray(values)[kept].reshape(kept.sum(), -1)
    ranks = rankdata(outputs, axis=0)
    bounded = np.where(np.isfinite(outputs).all(0), outputs, ranks)
    _warn_if_constant(of, bounded)
    x, y = (r - r.mean(0) for r in (rankdata(np.column_stack(list(drawn.values()))[kept], axis=0), ranks))
    precision = np.linalg.inv(x.T @ x)
    # What one input explains beyond the others, against that plus what none explains.
    effects = precision @ (x.T @ y)
    unique = effects / np.sqrt(np.diag(precision))[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.where(_varies(bounded), unique / np.sqrt(unique**2 + ((y - x @ effects) ** 2).sum(0)), np.nan)
        z = np.arctanh(r)
        spread = _Z95 / np.sqrt(len(x) - len(ranges) - 2)
        freedom = len(x) - len(ranges) - 1
        p_values = 2 * stdtr(freedom, -np.abs(r) * np.sqrt(freedom / (1 - r**2)))
    shape = values.shape[1:]
    result = _result(of, ranges, {"prcc": (r, np.tanh(z - spread), np.tanh(z + spread))}, shape, measured.t, sound)
    return replace(result, p_values={name: p.reshape(shape)[()] for name, p in zip(ranges, p_values)})


def sobol(
    model: Model,
    of: Of,
    ranges: Ranges,
    members: int = 1024,
    *,
    params: Params | None = None,
    times: Numbers | None = None,
    at: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    seed: int = 0,
    method: str = "auto",
    dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Sensitivity:
    """First-order and total Sobol indices, as the measures "first" and "total", with bootstrap intervals.

    For a quantity f and a parameter x, the first-order index is Var(E[f | x]) / Var(f), and the total one is E[Var(f |
    all but x)] / Var(f). It takes `members` times (parameters + 2) runs, and uses Saltelli's estimator for the first
    and Jansen's for the total.

    Args:
        model: from `load_model` or `Model`.
        of: the quantity, as in `derivatives`.
        ranges: the parameters to vary, as in `sample`.
        members, seed: the size of the design, and its seed.
        params: values for the parameters that are not varied.
        times, at, dt, rtol, method, dtype: as in `derivatives`.
        progress: called with the work done and the work in all.

    >>> result = hj.sobol(hj.load_model("sica"), "R0", {"beta": (0.001, 0.003), "Lambda": (1.99, 2.01)}, 256)
    >>> print(f"{result['total']['beta']:.1f} {result['total']['Lambda']:.1f}")
    1.0 0.0
    """
    count = require_ranges(ranges)
    points = unit_design("sobol", require_count("members", members, 8), 2 * count, seed)
    points = np.random.default_rng(seed).permutation(points)
    first = from_unit(ranges, points[:, :count])
    second = from_unit(ranges, points[:, count:])
    blocks = [first, second, *({**first, name: second[name]} for name in ranges)]
    spec, batch = _ensemble(model, params, {name: np.concatenate([block[name] for block in blocks]) for name in ranges})
    measured = quantity(spec, batch, of, Options(times, at, dt, rtol, method=method, dtype=dtype, ranks=False))
    require_memory(8 * members * (count + 8) * (1 if measured.t is None else len(measured.t)))
    together = max(1, _RUNS_AT_ONCE // members)
    runs = []
    sound = np.empty((len(blocks), members), bool)
    for start in range(0, len(blocks), together):
        values, ok = measured.values(batch.take(slice(start * members, (start + together) * members)))
        sound[start : start + together] = ok.reshape(-1, members)
        runs += np.split(np.array(values.reshape(len(values), -1)), len(values) // members)
        if progress:
            progress(len(runs) * members, batch.size)
    kept = _kept(sound, 8, measured)
    a, b, *mixed = (run.T if kept.all() else run[kept].T for run in runs)
    # Resampling random groups of points gives the same intervals as resampling the points, for far less work.
    # That is why this is not SciPy's `sobol_indices`, whose bootstrap takes minutes where the runs take a second.
    groups = np.unique(np.linspace(0, a.shape[1], _GROUPS, endpoint=False).astype(int))
    sizes = np.diff(groups, append=a.shape[1])
    _warn_if_constant(of, a.T)
    varies = _varies(a.T)
    centre = (a.mean(1, keepdims=True) + b.mean(1, keepdims=True)) / 2
    centred_a = a - centre
    centred_b = b - centre
    scratch = np.empty_like(a)

    def summed(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, groups, axis=1).T

    means = summed(centred_a + centred_b) / 2
    squares = summed(centred_a**2 + centred_b**2) / 2
    first_order = []
    total = []
    for run in mixed:
        change = np.subtract(run, a, out=centred_a)
        first_order.append(summed(np.multiply(change, centred_b, out=scratch)))
        total.append(summed(np.square(change, out=scratch)) / 2)

    def indices(weights: np.ndarray) -> np.ndarray:
        weights = weights / (weights @ sizes)[:, None]
        variance = np.where(varies, weights @ squares - (weights @ means) ** 2, np.nan)
        return np.stack([weights @ sums / variance for sums in (*first_order, *total)])

    found = _bootstrapped(indices, len(groups), seed)
    measures = {"first": tuple(x[:count] for x in found), "total": tuple(x[count:] for x in found)}
    return _result(of, ranges, measures, values.shape[1:], measured.t, sound)


def derivative_measures(
    model: Model,
    of: Of,
    ranges: Ranges,
    members: int = 256,
    *,
    params: Params | None = None,
    times: Numbers | None = None,
    at: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    seed: int = 0,
    method: str = "auto",
    dtype: DTypeLike | None = None,
) -> Sensitivity:
    """Means of exact derivatives over a Sobol design, with bootstrap intervals.

    For a quantity f and a parameter x, the measure "elasticity" is the mean of d ln f / d ln x. "dgsm" is E[(df/dx)²]
    Var(x) / Var(f), which equals the total Sobol index for a linear model.

    Args:
        model: from `load_model` or `Model`.
        of: the quantity, as in `derivatives`.
        ranges: the parameters to vary, as in `sample`.
        members, seed: the size of the design, and its seed.
        params: values for the parameters that are not varied.
        times, at, dt, rtol, method, dtype: as in `derivatives`.

    >>> result = hj.derivative_measures(hj.load_model("sica"), "R0", {"beta": (0.001, 0.003)}, 64)
    >>> print(f"{result['dgsm']['beta']:.3f} {result['elasticity']['beta']:.3f}")
    1.000 1.000
    """
    drawn = sample(ranges, require_count("members", members, 8), design="sobol", seed=seed)
    spec, batch = _ensemble(model, params, drawn)
    measured = quantity(spec, batch, of, Options(times, at, dt, rtol, method=method, dtype=dtype))
    local = slopes(spec, batch, measured, list(ranges))
    kept = _kept(local.codes == 0, 8, measured)

    def flat(array: Array) -> np.ndarray:
        return np.asarray(array)[kept].reshape(kept.sum(), -1)

    def variance(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(_varies(x), weights @ (x - x.mean(0)) ** 2 - (weights @ (x - x.mean(0))) ** 2, np.nan)

    def dgsm(w: np.ndarray) -> np.ndarray:
        squares = [w @ flat(local.derivatives[name]) ** 2 * variance(w, flat(drawn[name])) for name in ranges]
        return np.stack(squares) / variance(w, flat(local.value))

    def mean_elasticity(w: np.ndarray) -> np.ndarray:
        sums = [w @ np.where(is_zero, 0, flat(local.elasticities[name])) for name in ranges]
        return np.stack(sums) / (w @ ~is_zero)

    _warn_if_constant(of, flat(local.value))
    is_zero = flat(local.value) == 0
    if (is_zero.any(0) & ~is_zero.all(0)).any():
        warn("The quantity is 0 in some runs, and has no elasticity there. The mean elasticity is over the others.")
    measures = {
        "dgsm": _bootstrapped(dgsm, kept.sum(), seed),
        "elasticity": _bootstrapped(mean_elasticity, kept.sum(), seed),
    }
    return _result(of, ranges, measures, local.value.shape[1:], measured.t, local.codes == 0)
