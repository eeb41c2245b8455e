"""What a paper says of a model. Whatever the model does not have is left out, and a note says why."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes

from hivjax.dynamics import states
from hivjax.dynamics.verdict.analysis import Analysis, analyze
from hivjax.errors import HivjaxError, NoFormulaError
from hivjax.formulas.reading.entries import in_time
from hivjax.formulas.symbolic import derivation_of, frozen
from hivjax.formulas.typesetting import parts as typeset
from hivjax.formulas.typesetting.parts import Parts
from hivjax.model.entries import labelled, value_of
from hivjax.model.model import Model
from hivjax.model.notation import tex_names
from hivjax.report.diagram.tikz import tikz
from hivjax.report.figures.canvas import panel_axes
from hivjax.report.figures.sensitivities import tornado
from hivjax.report.figures.solutions import panels, trajectories
from hivjax.report.findings.analyses import verdict_of
from hivjax.report.page import Figure, Report, Table
from hivjax.report.paper import latex
from hivjax.report.paper.escaping import escaped, sentence
from hivjax.report.paper.overview import DIAGRAM_CAPTION, Overview
from hivjax.sensitivity.local import elasticities
from hivjax.solve.simulate import simulate
from hivjax.solve.solution import Solution

R0 = r"$\mathcal{R}_{0}$"
_MOST_LINES = 45  # of one formula with its definitions: a page
_MOST_ENTRIES = 12  # of an array that the table of parameters lists one by one
_MOST_STATES = 5  # that fit the page as the columns of a table
_MOST_ELASTICITIES = 40
_FEW_PANELS = 4
_ROOTS = 4  # listed for each state
_NEGLIGIBLE = 1e-9  # an elasticity below this is a rounded zero
_THRESHOLDS = {
    "growth_rate": "A small infection grows at the rate {}.",
    "population_growth": "Without infection the population grows at the rate {}.",
    "R0_prevalence": "The threshold number for the share infected is {}.",
}


def sections_of(report: Report, model: Model, at: float | None, seconds: float) -> dict[str, list[str]]:
    """The paragraphs under each heading. The figures, the tables and the notes go into `report`."""
    paper = _Paper(report, model, at, seconds)
    return {
        "The model": paper.model_section(),
        "The basic reproduction number": paper.threshold_section(),
        "Steady states": paper.states_section(),
        "Stability and the course of the epidemic": paper.stability_section(),
        "Sensitivity": paper.sensitivity_section(),
    }


class _Paper:
    def __init__(self, report: Report, model: Model, at: float | None, seconds: float) -> None:
        self.report = report
        self.model = model
        self.at = at
        self.seconds = seconds
        self.spec = model._spec
        self.analysed = model if at is None else frozen(model, at)
        self.overview = Overview(model, seconds)
        self._reasons: set[str] = set()
        constants = [
            entry for own in (model, self.analysed) for name in own.parameters for entry in labelled(own._spec, name)
        ]
        self.symbols = {name: f"${tex}$" for name, tex in tex_names([*self.spec.initial, *constants]).items()}
        self.analysis: Analysis | None = None
        with self.leaving_out("the thresholds and the verdict"):
            self.analysis = analyze(model, at=at)
            report.finding = verdict_of(self.analysis)

    @contextlib.contextmanager
    def leaving_out(self, what: str) -> Iterator[None]:
        """Each reason is given once."""
        try:
            yield
        except HivjaxError as error:
            reason = str(error).partition(": ")[2] or str(error)
            if reason not in self._reasons:
                self.report.notes.append(f"Left out: {what}. {error}")
            self._reasons.add(reason)

    @cached_property
    def parts(self) -> Parts:
        """Of the model as it is analysed."""
        return self.overview.parts() if self.at is None else Parts(derivation_of(self.model, self.at, self.seconds))

    def formula(self, what: str, part: str) -> list[str]:
        """One paragraph, or none."""
        with self.leaving_out(what):
            # A trial of its own, since typesetting takes a name as defined from then on.
            lines = typeset.lines_in(getattr(Parts(self.parts.derivation), part)())
            if lines > _MOST_LINES:
                raise NoFormulaError(f"It takes {lines} lines. hj.symbolic(model).latex({part!r}) gives them.")
            return [typeset.latex(getattr(self.parts, part)())]
        return []

    def _listed(self, names: Sequence[str]) -> str:
        symbols = [self.symbols[name] for name in names]
        return " and ".join(filter(None, [", ".join(symbols[:-1]), symbols[-1]]))

    def model_section(self) -> list[str]:
        spec = self.spec
        opening = [f"The compartments are {self._listed(list(spec.initial))}"]
        opening[0] += (
            f", of which {self._listed(spec.infected)} {'are' if spec.infected[1:] else 'is'} infected."
            if spec.infected
            else "."
        )
        opening += [
            f"The stratum {escaped(name)} has the groups {escaped(', '.join(labels[:_MOST_ENTRIES]))}{' and others' * (len(labels) > _MOST_ENTRIES)}."
            for name, labels in spec.strata.labels
        ]
        opening.append(f"Time is in {escaped(spec.time_unit)}.")
        equations = []
        with self.leaving_out("the equations"):
            equations = ["The model is\n" + typeset.latex(self.overview.equations())]
            self.report.figures["equations"] = self.overview.figures()["equations"]
        diagram = []
        with self.leaving_out("the diagram"):
            picture = tikz(self.overview.layout)
            self.report.figures = {"diagram": self.overview.figures()["diagram"], **self.report.figures}
            self.report.files["diagram.tikz"] = lambda: picture
            diagram = [latex.figure("diagram", DIAGRAM_CAPTION)]
            opening.append(r"Figure~\ref{fig:diagram} shows the flows.")
        opening.append(r"Table~\ref{tab:parameters} has the values.")
        source = [f"Source: {escaped(spec.theory.source)}."] if spec.theory.source else []
        return [
            *filter(None, [" ".join([escaped(spec.doc), *source])]),
            " ".join(opening),
            *equations,
            *diagram,
            self._parameters(),
        ]

    def _parameters(self) -> str:
        spec = self.spec
        values = self.model._values
        listed = []
        rows = []
        for name in spec.parameters:
            meaning = spec.declaration(name).doc
            entries = {entry: np.asarray(value_of(spec, values, entry)) for entry in labelled(spec, name)}
            listed += [(entry, value.tolist(), meaning) for entry, value in entries.items()]
            if np.size(values[name]) > _MOST_ENTRIES:
                symbol = f"${tex_names([name])[name]}$"
                rows.append((symbol, escaped(meaning), f"{np.size(values[name]):,} values, in parameters.csv"))
                continue
            for place, (entry, value) in enumerate(entries.items()):
                rows.append(
                    (self.symbols[entry], "" if place else escaped(meaning), ", ".join(map(latex.number, value.flat)))
                )
        for name, start in spec.initial_state(values).items():
            symbol = f"{self.symbols[name][:-1]}({spec.start:g})$"
            rows.append(
                (symbol, "at the start" + ", in all" * bool(np.ndim(start)), latex.number(float(np.sum(start))))
            )
        headings = ("name", "value", "meaning")
        self.report.tables["parameters"] = Table(
            "Parameters", {key: [row[n] for row in listed] for n, key in enumerate(headings)}
        )
        longest = max(len(meaning) for _, meaning, _ in rows)
        has_lists = any("$, $" in value for _, _, value in rows)
        meanings = r">{\raggedright\arraybackslash}p{7cm}" if longest > 45 else "l"
        columns = "l" + meanings + (r">{\raggedleft\arraybackslash}p{3.5cm}" if has_lists else "r")
        return latex.table(
            "parameters", "Parameters and initial values.", columns, ["Symbol", "Meaning", "Value"], rows
        )

    def threshold_section(self) -> list[str]:
        if self.analysis is None:
            return []
        thresholds = self.analysis.thresholds
        if "R0" not in thresholds:
            self.report.notes.append(f"Left out: R0, the steady states and the elasticities. {self.analysis.reason}")
            return []
        self.report.tables["thresholds"] = Table(
            "Thresholds", {"quantity": list(thresholds), "value": list(thresholds.values())}
        )
        paragraphs = [] if self.at is None else [self._frozen()]
        if self.is_steady:
            paragraphs += self.formula("the formula of the disease-free state", "disease_free")
            paragraphs += self.formula("the formula of R0", "r0") or self.formula("F and V", "matrices")
        else:
            self.report.notes.append(
                "Left out: the formulas of R0, of the steady states and of their stability. The model is periodic, so "
                "R0 is computed from its cycle. Freeze it at a time (--at) for those of constant coefficients."
            )
        numbers = [
            rf"At the values of Table~\ref{{tab:parameters}}, {R0[:-1]} = {latex.number(thresholds['R0'], 4)[1:]}."
        ]
        if not self.is_steady:
            numbers.append(
                "It is the number by which new infections must be divided for a small infection neither to grow nor to decay over the cycle."
            )
        numbers += [
            words.format(latex.number(thresholds[name], 4)) for name, words in _THRESHOLDS.items() if name in thresholds
        ]
        numbers += [
            f"The {sentence(name)} is {latex.number(value, 4)}." for name, value in thresholds.items() if " of " in name
        ]
        return [*paragraphs, " ".join(numbers)]

    @property
    def is_steady(self) -> bool:
        return self.at is not None or (not self.spec.uses_time and not self.spec.pulses)

    def _frozen(self) -> str:
        values = self.analysed._values
        single = [name for name in in_time(self.spec) if not np.ndim(values[name])]
        listed = ", ".join(f"{self.symbols[name][:-1]} = {latex.number(float(values[name]))[1:]}" for name in single)
        pulses = " Its pulses are left out." * bool(self.spec.pulses)
        return f"From here on the model is frozen at the time {latex.number(float(self.at or 0))}{f', when {listed}' * bool(listed)}.{pulses}"

    @cached_property
    def equilibria(self) -> list[states.Equilibrium]:
        if self.analysis is not None:
            return self.analysis.equilibria
        with self.leaving_out("the steady states"):
            return states.equilibria(self.model, at=self.at)
        return []

    def states_section(self) -> list[str]:
        analysis = self.analysis
        if not self.is_steady:
            if analysis is None or analysis.equilibrium is None:
                return []
            rows = [
                (self.symbols[name], latex.number(float(np.sum(value)))) for name, value in analysis.equilibrium.items()
            ]
            return [
                r"The model has an endemic solution with its own period. Table~\ref{tab:states} has its means.",
                latex.table("states", "The periodic solution.", "lr", ["Compartment", "Mean"], rows),
            ]
        paragraphs = self.formula("the formulas of the endemic states", "equilibria")
        found = self.equilibria[:_MOST_STATES]
        if not found:
            return paragraphs
        if len(self.equilibria) > len(found):
            self.report.notes.append(
                f"Left out: {len(self.equilibria) - len(found)} more steady states. See states.csv."
            )
        totals = {name: [float(np.sum(one[name])) for one in self.equilibria] for name in self.spec.initial}
        self.report.tables["states"] = Table(
            "Steady states", {**totals, "is stable": [one.stable for one in self.equilibria]}
        )
        rows = [(self.symbols[name], *map(latex.number, own[: len(found)])) for name, own in totals.items()]
        if any(one.growth for one in found):
            rows.append(("growth rate", *(latex.number(one.growth) for one in found)))
        caption = (
            "Steady states"
            + ", summed over strata and ages" * bool(self.spec.ages or any(self.spec.shapes.values()))
            + "."
        )
        if any(one.growth for one in found):
            caption += " Where the population grows or shrinks, they are its composition at the initial size."
        return [
            *paragraphs,
            r"Table~\ref{tab:states} has those that a numerical search finds at the values of Table~\ref{tab:parameters}.",
            latex.table("states", caption, "l" + "r" * len(found), ["", *self._headings(found)], rows),
        ]

    def _headings(self, found: Sequence[states.Equilibrium]) -> list[str]:
        kinds = ["steady" if not self.spec.infected else "endemic" if one.endemic else "disease-free" for one in found]
        numbered = (
            f"{kind} {kinds[: n + 1].count(kind)}" if kinds.count(kind) > 1 else kind for n, kind in enumerate(kinds)
        )
        return [heading.capitalize() for heading in numbered]

    def stability_section(self) -> list[str]:
        analysis = self.analysis
        paragraphs = self.formula("the characteristic equation", "characteristic") if self.is_steady else []
        if self.is_steady and self.equilibria:
            paragraphs += self._roots(self.equilibria[:_MOST_STATES])
        elif analysis is not None and analysis.multipliers is not None:
            largest = float(np.nanmax(np.abs(analysis.multipliers)))
            stability = {True: ", so it is stable", False: ", so it is unstable", None: ""}[analysis.stable]
            paragraphs.append(
                f"The largest Floquet multiplier of that solution has the modulus {latex.number(largest, 4)}{stability}."
            )
        verdict = [] if analysis is None or "R0" not in analysis.thresholds else [sentence(verdict_of(analysis))]
        with self.leaving_out("the figure of the course"):
            course = simulate(self.model, outputs=list(self.spec.initial))
            caption = "The course from the initial state" + ", with nothing frozen" * (self.at is not None) + "."
            self.report.figures["trajectories"] = Figure(caption, lambda: self._course(course))
            return [
                *paragraphs,
                " ".join([*verdict, r"Figure~\ref{fig:trajectories} shows the course."]),
                latex.figure("trajectories", caption),
            ]
        return paragraphs + verdict

    def _course(self, course: Solution) -> Axes:
        names = list(self.spec.initial)
        infected = list(self.spec.infected)
        others = [name for name in names if name not in infected]
        if len(names) <= _FEW_PANELS or any(self.spec.shapes.values()) or not infected or not others:
            return panels(course, names, self.spec)
        return [trajectories(course, own, ax) for own, ax in zip((others, infected), panel_axes(2))][0]

    def _roots(self, found: Sequence[states.Equilibrium]) -> list[str]:
        is_map = self.spec.dynamics.discrete is not None
        rows = []
        for heading, one in zip(self._headings(found), found):
            values = one.roots if one.multipliers is None else one.multipliers
            upper = [complex(value) for value in values if np.isfinite(value) and value.imag >= 0][:_ROOTS]
            stability = {True: "stable", False: "unstable", None: "not known"}[one.stable]
            rows.append((heading, stability, ", ".join(map(latex.complex_number, upper))))
        what = "largest multipliers" if is_map else "rightmost roots"
        rule = "each multiplier has a modulus below 1" if is_map else "each root has a negative real part"
        columns = r"ll>{\raggedright\arraybackslash}p{9.5cm}"
        return [
            rf"A state is locally stable if {rule}, apart from those that a conserved total brings. Table~\ref{{tab:roots}} has the {what}.",
            latex.table("roots", "Local stability.", columns, ["State", "Stability", what.capitalize()], rows),
        ]

    def sensitivity_section(self) -> list[str]:
        if self.analysis is None or "R0" not in self.analysis.thresholds:
            return []
        paragraphs = self.formula("the formulas of the elasticities", "elasticities") if self.is_steady else []
        with self.leaving_out("the values of the elasticities"):
            found = elasticities(self.analysed, "R0", at=self.at)
            single = {name: float(value) for name, value in found.items() if not np.ndim(value)}
            acting = sorted(
                (name for name in single if abs(single[name]) > _NEGLIGIBLE), key=lambda name: -abs(single[name])
            )
            if not acting:
                raise NoFormulaError("R0 is zero or infinite, or no single parameter changes it.")
            self.report.tables["elasticities"] = Table(
                "Elasticities of R0", {"parameter": acting, "elasticity": [single[name] for name in acting]}
            )
            shown = {name: single[name] for name in acting[:_MOST_ELASTICITIES]}
            self.report.figures["elasticities"] = Figure("The elasticities of R0.", lambda: tornado(shown))
            rows = [
                (self.symbols[name], f"${value:+.4f}$" if abs(value) >= 1e-3 else latex.number(value, 2))
                for name, value in shown.items()
            ]
            first = acting[0]
            others = (
                "All others are smaller."
                if len(acting) > len(shown)
                else "That of any other parameter is 0." * (len(acting) < len(single))
            )
            return [
                *paragraphs,
                rf"Table~\ref{{tab:elasticities}} and Figure~\ref{{fig:elasticities}} have the values. {R0} responds most "
                rf"to {self.symbols[first]}: a rise of 1\% changes it by about ${single[first]:+.3g}$\%.",
                latex.table(
                    "elasticities",
                    f"The elasticities of {R0}. {others}".strip(),
                    "lr",
                    ["Parameter", "Elasticity"],
                    rows,
                ),
                latex.figure("elasticities", f"The elasticities of {R0}."),
            ]
        return paragraphs
