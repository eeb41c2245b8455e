"""R0, the growth rate, and the quantities and conditions that a catalogue model's paper gives."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hivjax.dynamics import named
from hivjax.dynamics.named import usual_names
from hivjax.dynamics.outcomes import NO_SUCH_RATE, Outcome, report, require_infection
from hivjax.dynamics.published import has_theory, published, published_names, warn_of_assumptions
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.stability import large, strains
from hivjax.dynamics.stability.delayed_exits import warn_of_history
from hivjax.dynamics.states import require_concrete
from hivjax.dynamics.steady.search import MOST_INVADERS
from hivjax.dynamics.verdict.small_infection import check_threshold, is_worth_checking
from hivjax.errors import NoThresholdError, require_known
from hivjax.model.batch import Batch
from hivjax.model.model import Model, Params, resolve
from hivjax.model.spec import Spec
from hivjax.model.structure.facts import structure_of
from hivjax.model.values import Names, constants
from hivjax.numerics.arrays import Array, as_numbers, is_traced
from hivjax.solve.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

Named = tuple[str, tuple[Array, Array]]  # a threshold, with its values and outcomes


def _exact(model: Model, params: Params | None, at: float | None, names: Sequence[str] | None) -> dict[str, Array]:
    require_infection(model)
    spec, batch = resolve(model, params)
    found = {}
    for name, (values, outcomes) in _by_sparse_matrices(spec, batch, at, names) or _by_dense(spec, batch, at, names):
        if names is None and spec.is_fractional and not is_traced(outcomes):  # such a rate is NaN, and no fault
            outcomes = np.where(np.isin(outcomes, NO_SUCH_RATE), Outcome.FOUND, outcomes)
        report("the growth rate" if name == "growth_rate" else name, spec, batch, outcomes)
        found[name] = batch.unbatch(values)
    return found


def _by_sparse_matrices(spec: Spec, batch: Batch, at: float | None, names: Sequence[str] | None) -> list[Named] | None:
    if not large.applies(spec, batch, at) or not set(names or ()) <= set(large.THRESHOLDS):
        return None
    names = names or usual_names(structure_of(spec, batch, with_conserved=False))
    results = large.calculate(spec, batch, at, [large.THRESHOLDS[name] for name in names])
    return None if results is None else list(zip(names, results))


def _by_dense(spec: Spec, batch: Batch, at: float | None, names: Sequence[str] | None) -> Iterator[Named]:
    problem = Discretised.of(spec, batch, at)
    names = names or usual_names(problem.resolution.structure)
    found = {}
    for name in names:
        found[name] = problem.calculate(named.calculation(name, problem, batch), batch)
        yield name, found[name]
    warn_of_history(problem, batch)
    is_single = not batch.varying and not batch.traced and not is_traced(at)
    if is_single and {"R0", "growth_rate"} & set(names) and is_worth_checking(spec):
        number, rate = (
            found.get(name) or problem.calculate(named.EXACT[name], batch) for name in ("R0", "growth_rate")
        )
        check_threshold(problem, batch, float(number[0][0]), float(rate[0][0]))


def r0(model: Model, params: Params | None = None, *, at: float | None = None) -> Array:
    """The number by which new infections must be divided for a small infection neither to grow nor to decay.

    Near the disease-free state the infected obey x' = (F - V) x, where F holds the new infections as they arrive.
    What they take from an infected compartment, such as a pair with one infected partner, is in V. With constant rates
    R0 is the spectral radius of F V^-1 (van den Driessche 2017, Infectious Disease Modelling 2:288-303). With periodic
    ones it is the r at which x' = (F / r - V) x has the largest multiplier 1 (Wang and Zhao 2008, Journal of Dynamics
    and Differential Equations 20:699-717). The same definition serves for delays, pulses, age structure and maps. In a
    population that grows or shrinks, it is the threshold for the number infected: see `thresholds`. It is 0 or
    infinite where that is its limit as the infection vanishes.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's. An array gives one value for each member.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.

    >>> hj.r0(hj.load_model("sica"), {"beta": [0.001, 0.002]}).round(4)
    array([0.9141, 1.8281])
    """
    return _exact(model, params, at, ["R0"])["R0"]


def growth_rate(model: Model, params: Params | None = None, *, at: float | None = None) -> Array:
    """The exponential rate at which a small infection grows in the long run.

    For constant rates it is the largest real part among the eigenvalues of F - V, with F and V as in `r0`. For a period
    T it is ln(largest multiplier) / T, and a map's step counts as its period. With a fractional order a below 1 it is
    that eigenvalue to the power 1 / a. A decline then follows a power of time, and has no such rate.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's. An array gives one value for each member.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.

    >>> print(f"{hj.growth_rate(hj.load_model('sica')):.5f}")
    0.02144
    """
    return _exact(model, params, at, ["growth_rate"])["growth_rate"]


def thresholds(
    model: Model,
    params: Params | None = None,
    *,
    at: float | None = None,
    names: Sequence[str] | None = None,
) -> dict[str, Array]:
    """R0 and the growth rate, and for a catalogue model every quantity that its paper defines.

    A population that grows or shrinks also has `population_growth`, its rate without infection, and `R0_prevalence`,
    the threshold for the share infected. Any other threshold that `analyze` lists is given if it is named, such as
    "endemic_prevalence", "R0 of B" or "invasion of B at A".

    A published quantity that needs an endemic state is NaN where there is none. So is a rate of decline with a
    fractional order, unless it is named. A warning is given if the values break an assumption of the paper's theorems.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's. An array gives one value for each member.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.
        names: limits the work to those quantities.

    >>> print(f"{hj.thresholds(hj.load_model('sica'))['S_star']:.4f}")
    76.5820
    """
    spec, batch = resolve(model, params)
    wanted = None if names is None else (names,) if isinstance(names, str) else tuple(names)
    others = wanted and tuple(name for name in wanted if name not in named.EXACT and name in published_names(spec))
    exact = wanted and [name for name in wanted if name not in (others or ())]
    found = _exact(model, params, at, exact) if exact is None or exact else {}
    if others == ():
        return found
    warn_of_assumptions(spec, batch)
    return found | batch.unbatch(published(spec, batch, "thresholds", others))


def conditions(model: Model, params: Params | None = None) -> dict[str, Array]:
    """For each condition that a catalogue model's paper states, whether it holds.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's. An array gives one value for each member.

    >>> bool(hj.conditions(hj.load_model("sica"))["R0 > 1: the endemic state is globally stable"])
    True
    """
    spec, batch = resolve(model, params)
    warn_of_assumptions(spec, batch)
    return batch.unbatch(published(spec, batch, "conditions"))


def lyapunov(model: Model, name: str, state: Mapping[str, ArrayLike] | Solution, params: Params | None = None) -> Array:
    """A catalogue model's published Lyapunov function.

    Args:
        model: from `load_model` or `Model`.
        name: which of its functions.
        state: a dict of compartments, or a Solution.
        params: values that replace the model's. An array gives one value for each member.

    >>> model = hj.load_model("sica")
    >>> bool((np.diff(hj.lyapunov(model, "endemic", hj.simulate(model, times=[0, 5, 50]))) < 0).all())
    True
    """
    spec, batch = resolve(model, params)
    require_known(f"Lyapunov function of {spec.name!r}", name, spec.theory.lyapunov if has_theory(spec) else ())
    y = {compartment: as_numbers(f"state[{compartment!r}]", state[compartment]) for compartment in spec.initial}
    spare = (1,) * max(0, max(map(np.ndim, y.values())) - 1)
    values = {n: v.reshape(-1, *spare) if n in batch.varying else v for n, v in batch.values.items()}
    return spec.theory.lyapunov[name](Names("compartment", y), constants(values))


def invasion_numbers(model: Model, params: Params | None = None, *, at: float | None = None) -> "pd.DataFrame":
    """For each strain or pathogen (a row), its own "R0" and its invasion number at each other's endemic state.

    A strain is named after the compartments that pass it on. Above 1, its prevalence rises from near zero. An entry
    is NaN on the diagonal, where no endemic state of the resident was found, or where the resident breeds the invader.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's, one for each parameter.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.

    >>> def flows(t, y, p):
    ...     return {"a": hj.Flow("S", "A", 3 * y.S * y.A, True), "b": hj.Flow("S", "B", 2 * y.S * y.B, True),
    ...             "a_ends": hj.Flow("A", "S", y.A), "b_ends": hj.Flow("B", "S", y.B)}
    >>> hj.invasion_numbers(hj.Model(flows, initial={"S": 0.8, "A": 0.1, "B": 0.1}, infected=["A", "B"])).round(3)
        R0      A    B
    A  3.0    NaN  1.5
    B  2.0  0.667  NaN
    """
    import pandas as pd

    require_infection(model)
    spec, batch = resolve(model, params)
    require_concrete("invasion_numbers", batch, single=True)
    problem = Discretised.of(spec, batch, at)
    with np.errstate(all="ignore"):
        system = problem.system(batch.values)
        names = [strain.name for strain in system.remembered(strains.of)]
    if not names:
        raise NoThresholdError(
            f"{spec.name!r} does not have from 2 to {MOST_INVADERS} strains that can each spread without the "
            "others. For the model as a whole, use hj.r0."
        )
    numbers, outcomes = named.strain_numbers(problem, batch)
    report("the invasion numbers", spec, batch, np.array([max(outcomes[strains.own_label(name)] for name in names)]))
    labels = [[strains.own_label(row), *(strains.invasion_label(row, column) for column in names)] for row in names]
    return pd.DataFrame([[numbers.get(label, np.nan) for label in row] for row in labels], names, ["R0", *names])
