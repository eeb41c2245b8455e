"""A model's diagram and equations, with the same names in both. Matplotlib and SymPy load only if they are drawn."""

from functools import cached_property
from typing import TYPE_CHECKING

from hivjax.errors import HivjaxError
from hivjax.formulas.symbolic import SECONDS, derivation_of
from hivjax.model.model import Model
from hivjax.report.page import Figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hivjax.formulas.typesetting.parts import Block, Parts
    from hivjax.report.diagram.picture import Layout

_KEY = " Infected compartments are shaded, and heavy arrows are new infections."


class Overview:
    def __init__(self, model: Model, seconds: float = SECONDS, at: float | None = None) -> None:
        self.at = at
        self.model = model
        self.seconds = seconds
        self.caption = "The flows." + (_KEY if model._spec.infected else "")

    @cached_property
    def _outcome(self) -> "tuple[Parts, list[Block]] | HivjaxError":
        """The equations come first, so that names are numbered in their order. A refusal is waited for only once."""
        try:
            derivation = derivation_of(self.model, self.at, self.seconds)
            from hivjax.formulas.typesetting.parts import Parts

            parts = Parts(derivation)
            return parts, parts.equations() if self.at is None else []
        except HivjaxError as error:
            return error

    def _typeset(self) -> "tuple[Parts, list[Block]]":
        if isinstance(self._outcome, HivjaxError):
            raise self._outcome
        return self._outcome

    def parts(self) -> "Parts":
        return self._typeset()[0]

    def equations(self) -> "list[Block]":
        return self._typeset()[1]

    @cached_property
    def layout(self) -> "Layout":
        from hivjax.report.diagram.graph import graph_of
        from hivjax.report.diagram.layout import layout_of

        return layout_of(graph_of(self.model, parts=self.parts))

    def figures(self) -> dict[str, Figure]:
        return {
            "diagram": Figure(self.caption, self._draw_diagram, is_optional=True),
            "equations": Figure("The equations.", self._draw_equations, is_optional=True),
        }

    def _draw_diagram(self) -> "Axes":
        from hivjax.report.diagram.drawing import draw

        return draw(self.layout)

    def _draw_equations(self) -> "Axes":
        from hivjax.report.paper.equations import draw

        return draw(self.equations())
