"""What the sections of one paper share. Whatever the model does not have is left out, and a note says why."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from hivjax.dynamics.states import Equilibrium, equilibria
from hivjax.dynamics.verdict.analysis import Analysis, analyze
from hivjax.errors import HivjaxError, NoFormulaError
from hivjax.formulas.equilibria import endemic_states
from hivjax.formulas.symbolic import frozen
from hivjax.formulas.typesetting.parts import Block, Parts, latex, lines_in
from hivjax.model.entries import labelled
from hivjax.model.model import Model
from hivjax.model.notation import tex_names
from hivjax.model.structure import periodicity
from hivjax.report.page import Report
from hivjax.report.paper.overview import Overview

_MOST_LINES = 45  # of one formula with its definitions: a page


class Draft:
    """With `at`, everything after the model's own section is about `analysed`, which is frozen at that time."""

    def __init__(self, report: Report, model: Model, at: float | None, seconds: float) -> None:
        self.report = report
        self.model = model
        self.spec = model._spec
        self.at = at
        self.analysed = model if at is None else frozen(model, at)
        self.is_steady = at is not None or periodicity.is_steady(self.spec)
        self.order = float(self.spec.order(model._values))
        self.overview = Overview(model, seconds)
        self._analysed_overview = self.overview if at is None else Overview(model, seconds, at)
        constants = [
            entry for own in (model, self.analysed) for name in own.parameters for entry in labelled(own._spec, name)
        ]
        self.symbols = tex_names([*self.spec.initial, *constants])
        self._reasons: set[str] = set()

    def leave_out(self, what: str, reason: str = "") -> None:
        self.report.notes.append(f"Left out: {what}. {reason}".strip())

    @contextlib.contextmanager
    def leaving_out(self, what: str) -> Iterator[None]:
        """A refusal becomes a note, unless its reason has been given already."""
        try:
            yield
        except HivjaxError as error:
            reason = getattr(error, "reason", "") or f"{what}: {error}"
            if reason not in self._reasons:
                self.leave_out(what, str(error))
            self._reasons.add(reason)

    @cached_property
    def analysis(self) -> Analysis | None:
        with self.leaving_out("the thresholds and the verdict"):
            return analyze(self.model, at=self.at)
        return None

    @property
    def has_r0(self) -> bool:
        return self.analysis is not None and "R0" in self.analysis.thresholds

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        if self.analysis is not None:
            return self.analysis.equilibria
        with self.leaving_out("the steady states"):
            return equilibria(self.model, at=self.at)
        return []

    def formula(self, what: str, part: Callable[[Parts], list[Block]]) -> list[str]:
        """One paragraph, or none."""
        with self.leaving_out(what):
            parts = self._analysed_overview.parts()
            # Measured on a copy, since typesetting takes each name as defined from then on.
            if lines_in(part(Parts(parts.derivation))) > _MOST_LINES:
                raise NoFormulaError("It would fill more than a page. hj.symbolic gives it in Python.")
            return [latex(part(parts))]
        return []

    def numbers_of_formulas(self) -> list[np.ndarray | None]:
        """Each endemic formula at the model's values, by entry; None where it is negative or complex."""
        derivation = self._analysed_overview.parts().derivation
        compare = derivation.basis().compare
        return [compare.where_it_exists(state, compare.members.own) for state in endemic_states(derivation)]

    def symbol(self, name: str) -> str:
        return f"${self.symbols[name]}$"

    def listed(self, names: Sequence[str]) -> str:
        *first, last = map(self.symbol, names)
        return f"{', '.join(first)} and {last}" if first else last
