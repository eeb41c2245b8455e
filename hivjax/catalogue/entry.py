"""What the catalogue holds for each model."""

import dataclasses
from collections.abc import Callable, Mapping

from hivjax.model.model import Model, assemble
from hivjax.model.parts import Theory


@dataclasses.dataclass(frozen=True)
class Entry:
    name: str
    build: Callable[[], Model]
    presets: Mapping[str, Mapping[str, float]]  # the first is the default
    theory: Theory
    horizon: float = 100.0  # the span that is simulated when no times are given

    def model(self) -> Model:
        plain = self.build()
        extras = {"name": self.name, "theory": self.theory, "horizon": self.horizon, "origin": ("catalogue", self.name)}
        return assemble(dataclasses.replace(plain._spec, **extras), plain._values)  # type: ignore[arg-type]
