"""One call for what becomes of the infection, and the numbers behind the answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from hivjax.analysis import rhythm
from hivjax.analysis.resolving import require_infection
from hivjax.analysis.spectra import Spectra, is_stable
from hivjax.analysis.states import equilibrium, named, periodic_orbit
from hivjax.analysis.thresholds import conditions, effective_r, thresholds
from hivjax.errors import InputError, NoEquilibriumError, NoThresholdError
from hivjax.model.model import Model, resolve
from hivjax.solve.simulate import Job

_E_FOLDS = 12  # of the initial growth, over which an infection with no endemic state is followed


@dataclass(frozen=True)
class Analysis:
    """`verdict` is "dies out", "persists", "grows without bound", "on the threshold" or "no threshold"."""

    verdict: str
    reason: str
    thresholds: dict[str, float] = field(default_factory=dict)
    conditions: dict[str, bool] = field(default_factory=dict)
    equilibrium: dict[str, Any] | None = None  # for a periodic model, the mean of the orbit
    stable: bool | None = None
    roots: np.ndarray | None = None
    multipliers: np.ndarray | None = None
    effective_r: dict[float, float] | None = None

    def __repr__(self) -> str:
        return f"Analysis({self.verdict}: {self.reason})"


def analyze(model: Model, params: Mapping[str, Any] | None = None, *, at: float | None = None) -> Analysis:
    """Whether the infection dies out, persists or grows without bound, with thresholds, endemic state and stability.

    >>> hj.analyze(hj.load_model("sica")).verdict
    'persists'
    """
    spec, batch = resolve(model, params)
    if batch.varying or batch.traced:
        raise InputError("analyze takes one concrete value for each parameter. For an ensemble, use hj.thresholds.")
    require_infection(spec)
    model = model.replace(params)
    if at is None and not rhythm.is_steady(spec) and not rhythm.may_repeat(spec):
        return _without_threshold(model)
    numbers = {name: float(value) for name, value in thresholds(model, at=at).items()}
    held = {name: bool(holds) for name, holds in conditions(model).items()}
    R0 = numbers["R0"]
    endemic: dict[str, Any] = {}
    if at is not None or rhythm.is_steady(spec):
        spectra = Spectra(spec, batch, at)
        if (found := spectra.best.found[0]).any():
            roots = spectra.roots(0, 6)
            state = equilibrium(model, at=at) if spec.ages else named(spec, spectra.best.totals[0, np.argmax(found)])
            endemic = {"equilibrium": state, "roots": roots, "stable": is_stable(roots) if roots.size else None}
    elif R0 > 1 and not (set(spec.infected) == set(spec.initial) and _is_linear(model)):
        try:
            orbit = periodic_orbit(model)
            means = {name: values.mean(0) for name, values in orbit.states.items()}
            endemic = {
                "equilibrium": means,
                "multipliers": orbit.multipliers,
                "stable": bool(abs(orbit.multipliers[0]) < 1 + 1e-6),
            }
        except NoEquilibriumError:
            pass
    frozen = "" if at is None else f" with the coefficients frozen at {at:g}"
    verdict, reason = _fate(model, numbers, endemic, follow=at is None)
    return Analysis(verdict, f"R0 = {R0:.5g}{frozen}{reason}", numbers, held, **endemic)


def _is_linear(model: Model) -> bool:
    """Whether doubling the state doubles every flow, so that no endemic state can be isolated."""
    spec = model._spec
    t, state, _, past = spec.probe()

    def rates(factor: float) -> np.ndarray:
        scaled = {n: y._replace(people=factor * y.people) if n in spec.ages else factor * y for n, y in state.items()}
        flows = spec.rates(t, scaled, spec.values_at(t, model._values), jax.tree.map(lambda z: factor * z, past))
        return np.concatenate([np.ravel(flow.rate) for flow in flows.values()])

    return bool(np.allclose(rates(2.0), 2 * rates(1.0), rtol=1e-12, atol=0))


def _fate(model: Model, numbers: Mapping[str, float], endemic: Mapping[str, Any], follow: bool) -> tuple[str, str]:
    R0 = numbers["R0"]
    if abs(R0 - 1) < 1e-8:
        return "on the threshold", ", so a small infection neither grows nor decays."
    if R0 < 1:
        backward = " An endemic state exists too, so a large infection may persist." if endemic else ""
        return "dies out", f" is below 1, so a small infection decays.{backward}"
    if endemic:
        kind = "orbit" if "multipliers" in endemic else "equilibrium"
        return (
            "persists",
            f" is above 1, and there is {'a stable' if endemic['stable'] else 'an unstable'} endemic {kind}.",
        )
    if not follow:
        return "persists", " is above 1, but no endemic state was found."
    spec, batch = resolve(model)
    span = _E_FOLDS / numbers["growth_rate"]
    span = span if spec.ages else max(20 * span, 10 * spec.horizon)
    seeded = {
        f"{n}.initial": np.full(spec.shapes[n], 1e-6)
        for n, y in spec.initial_state(batch.values).items()
        if n in spec.infected and not np.any(y)
    }
    spec, batch = resolve(model, seeded)
    for length in span * np.array([1, 1 / 20]):  # the shorter run serves where the longer one overflows
        solution = Job.of(
            spec, batch, spec.start + np.linspace(0, length, 201), rtol=1e-3, outputs=spec.infected
        ).solve(batch)
        if solution.ok:
            break
    infected = np.sum([solution[name].reshape(201, -1).sum(1) for name in spec.infected], axis=0)
    early, middle, late = (part.max() for part in np.array_split(infected, 4)[1:])
    if solution.status == "overflow" or (late > 1.05 * middle and late - middle >= 0.9 * (middle - early)):
        return (
            "grows without bound",
            " is above 1, there is no endemic state, and the simulated infection keeps growing.",
        )
    if late < 1e-3 * infected.max() and late < middle + 1e-9 * infected.max():
        return "dies out", " is above 1, so there is an outbreak. It then burns out, for there is no endemic state."
    return "persists", " is above 1, and the simulated infection stays, but no endemic state was found."


def _without_threshold(model: Model) -> Analysis:
    spec = model._spec
    times = spec.start + np.linspace(0, spec.horizon, 10)
    try:
        along = None if spec.ages else dict(zip(times.tolist(), effective_r(model, times=times).tolist()))
    except NoThresholdError:
        along = None
    reason = "The model is neither constant nor periodic in time. Freeze its coefficients at one time to get R0 there."
    return Analysis("no threshold", reason, effective_r=along)
