"""The steady states, their stability, and the course of the epidemic."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hivjax.dynamics.stability.spectra import NEUTRAL_MULTIPLIER
from hivjax.dynamics.states import Equilibrium
from hivjax.formulas.checks.members import agree
from hivjax.formulas.equilibria import SAME_STATE
from hivjax.formulas.typesetting.parts import Parts
from hivjax.model.spec import Spec
from hivjax.report.figures.canvas import panel_axes
from hivjax.report.figures.solutions import panels, trajectories
from hivjax.report.findings.analyses import verdict_of
from hivjax.report.page import Figure, Table
from hivjax.report.paper import latex
from hivjax.report.paper.escaping import sentence
from hivjax.report.paper.sections.draft import Draft
from hivjax.solve.simulate import simulate
from hivjax.solve.solution import Solution

_MOST_STATES = 5  # that fit the page as the columns of a table
_MOST_ROOTS = 4  # listed for each state
_ROUNDED_ZERO = 1e-15  # of the largest compartment, the precision of a float
_REAL = 1e-7  # rounding can split a double root by this share of its size
_DECAY_TIMES = 4  # of the slowest root, after which 2% of a departure is left
_MOST_HORIZONS = 10  # on a longer axis the outbreak would be a mere line
_POINTS = 2001
_FEW_PANELS = 4  # compartments, up to which each has a panel of its own
_STABILITY = {True: "stable", False: "unstable", None: "not known"}


def states_section(draft: Draft) -> list[str]:
    if not draft.is_steady:
        return _cycle(draft)
    paragraphs = draft.formula("the formulas of the endemic states", Parts.equilibria)
    if not draft.equilibria:
        return paragraphs
    return [
        *paragraphs,
        r"Table~\ref{tab:states} has the steady states that a numerical search finds at the values of "
        r"Table~\ref{tab:parameters}." + (_formulas_among_them(draft) if paragraphs else ""),
        _table_of_states(draft),
    ]


def _formulas_among_them(draft: Draft) -> str:
    """Which column of the table each formula gives."""
    headings = _headings(draft.spec, draft.equilibria)
    found = [np.concatenate([np.ravel(state[name]) for name in draft.spec.initial]) for state in draft.equilibria]
    formulas = draft.numbers_of_formulas()
    sentences = []
    for place, numbers in enumerate(formulas):
        subject = "The formula above" if len(formulas) == 1 else f"Formula {place + 1} above"
        if numbers is None:
            sentences.append(f"{subject} is negative or complex there.")
        elif same := [heading for heading, x in zip(headings, found) if agree(numbers, x, SAME_STATE)]:
            sentences.append(f"{subject} gives the column ``{same[0]}''.")
        else:
            sentences.append(f"{subject} gives none of these, but a state that the search missed or cannot reach.")
    return "".join(f" {one}" for one in sentences)


def _cycle(draft: Draft) -> list[str]:
    if draft.analysis is None or draft.analysis.equilibrium is None:
        return []
    means = draft.analysis.equilibrium
    rows = [(draft.symbol(name), latex.number(float(np.sum(mean)))) for name, mean in means.items()]
    return [
        r"The model has an endemic solution with its own period. Table~\ref{tab:states} has its means.",
        latex.table("states", "The periodic solution.", "lr", ["Compartment", "Mean"], rows),
    ]


def _table_of_states(draft: Draft) -> str:
    spec = draft.spec
    found = draft.equilibria
    totals = {name: [float(np.sum(state[name])) for state in found] for name in spec.initial}
    draft.report.tables["states"] = Table("Steady states", {**totals, "is stable": [state.stable for state in found]})
    shown = found[:_MOST_STATES]
    if len(found) > len(shown):
        draft.leave_out(f"{len(found) - len(shown)} more steady states", "See states.csv.")

    sizes = np.array(list(totals.values()))[:, :_MOST_STATES]
    largest = np.max(np.abs(sizes), axis=0, where=np.isfinite(sizes), initial=0)
    sizes[np.abs(sizes) < _ROUNDED_ZERO * largest] = 0
    rows = [(draft.symbol(name), *map(latex.number, row)) for name, row in zip(totals, sizes.tolist())]
    has_arrays = spec.ages or any(spec.shapes.values())
    caption = "Steady states, summed over strata and ages." if has_arrays else "Steady states."
    if any(state.growth for state in shown):
        rows.append(("growth rate", *(latex.number(state.growth) for state in shown)))
        caption += " Where the population grows or shrinks, they are its composition at the initial size."
    return latex.table("states", caption, "l" + "r" * len(shown), ["", *_headings(spec, shown)], rows)


def _headings(spec: Spec, states: Sequence[Equilibrium]) -> list[str]:
    """Such as Disease-free, Endemic 1 and Endemic 2."""
    kinds = [("Endemic" if state.endemic else "Disease-free") if spec.infected else "Steady" for state in states]
    return [
        f"{kind} {kinds[: place + 1].count(kind)}" if kinds.count(kind) > 1 else kind
        for place, kind in enumerate(kinds)
    ]


def stability_section(draft: Draft) -> list[str]:
    if draft.is_steady:
        paragraphs = draft.formula("the characteristic equation at any state", Parts.characteristic)
        if not paragraphs and draft.has_r0:
            paragraphs = draft.formula("that equation without infection", Parts.characteristic_without_infection)
        paragraphs += _roots(draft)
    else:
        paragraphs = _floquet(draft)
    verdict = [sentence(verdict_of(draft.analysis))] if draft.analysis is not None and draft.has_r0 else []
    with draft.leaving_out("the figure of the course"):
        course = simulate(draft.model, times=_times(draft), outputs=list(draft.spec.initial))
        caption = f"The course from the initial state{'' if draft.at is None else ', with nothing frozen'}."
        draft.report.figures["trajectories"] = Figure(caption, lambda: _draw_course(draft.spec, course))
        words = " ".join([*verdict, r"Figure~\ref{fig:trajectories} shows the course."])
        return [*paragraphs, words, latex.figure("trajectories", caption)]
    return paragraphs + verdict


def _times(draft: Draft) -> np.ndarray | None:
    """Long enough to show the approach to a stable state. None leaves the model's usual times."""
    spec = draft.spec
    stable = [state for state in draft.equilibria if state.stable] if draft.is_steady and draft.at is None else []
    rates = [-root.real for state in stable for root in np.asarray(state.roots) if root.real < 0]
    if not rates or spec.dynamics.discrete or draft.order < 1:  # below the first order, no root is a rate of decay
        return None
    span = np.clip(_DECAY_TIMES / min(rates), spec.horizon, _MOST_HORIZONS * spec.horizon)
    return spec.start + span * np.linspace(0, 1, _POINTS) ** 2  # closer at first, where the changes are quick


def _roots(draft: Draft) -> list[str]:
    shown = draft.equilibria[:_MOST_STATES]
    if not shown:
        return []
    rows = []
    for heading, state in zip(_headings(draft.spec, shown), shown):
        roots = state.roots if state.multipliers is None else state.multipliers
        rounded = [complex(root.real if abs(root.imag) < _REAL * abs(root) else root) for root in np.asarray(roots)]
        upper = [root for root in rounded if np.isfinite(root) and root.imag >= 0]
        rows.append((heading, _STABILITY[state.stable], ", ".join(map(latex.complex_number, upper[:_MOST_ROOTS]))))
    rule, what = _criterion(draft)
    if what is None:
        table = latex.table("roots", "Local stability.", "ll", ["State", "Stability"], [row[:2] for row in rows])
    else:
        headings = ["State", "Stability", what.capitalize()]
        table = latex.table("roots", "Local stability.", "ll" + latex.wrapped(9.5), headings, rows)
    approach = " It is then approached as a power of time, and not exponentially." if draft.order < 1 else ""
    return [
        f"A state is locally stable if {rule}, apart from those that a conserved total brings.{approach} "
        rf"Table~\ref{{tab:roots}} has the {what or 'result of counting the unstable roots'}.",
        table,
    ]


def _criterion(draft: Draft) -> tuple[str, str | None]:
    """What makes a state stable, and what is listed to show it."""
    if draft.spec.dynamics.discrete:
        return "each multiplier has a modulus below 1", "largest multipliers"
    if draft.order >= 1:
        return "each root has a negative real part", "rightmost roots"
    if draft.spec.delays:
        return "each root has a negative real part, where powers take their principal values", None
    edge = rf"${latex.number(draft.order).strip('$')} \, \pi / 2$"
    rule = rf"each eigenvalue of the Jacobian has an argument above {edge} in size (Matignon's condition)"
    return rule, "rightmost eigenvalues"


def _floquet(draft: Draft) -> list[str]:
    analysis = draft.analysis
    if analysis is None or analysis.multipliers is None:
        return []
    modulus = float(np.nanmax(np.abs(analysis.multipliers)))
    if analysis.stable and modulus > 1 - NEUTRAL_MULTIPLIER:
        return [
            "No Floquet multiplier of that solution has a modulus above $1$, so it is stable. The largest is $1$, as "
            "a conserved total would make it."
        ]
    largest = latex.number(modulus, 4)
    conclusion = "" if analysis.stable is None else f", so it is {_STABILITY[analysis.stable]}"
    return [f"The largest Floquet multiplier of that solution has the modulus {largest}{conclusion}."]


def _draw_course(spec: Spec, course: Solution) -> Axes:
    """Many compartments share two panels: the uninfected and the infected."""
    names = list(spec.initial)
    uninfected = [name for name in names if name not in spec.infected]
    if len(names) <= _FEW_PANELS or any(spec.shapes.values()) or not spec.infected or not uninfected:
        return panels(course, names, spec)
    left, right = panel_axes(2)
    trajectories(course, uninfected, left).set_ylabel("uninfected")
    trajectories(course, list(spec.infected), right).set_ylabel("infected")
    return left
