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
        origin = plain._spec.origin or ("catalogue", self.name)
        spec = dataclasses.replace(plain._spec, name=self.name, theory=self.theory, horizon=self.horizon, origin=origin)
        return assemble(spec.keeping_traces_of(plain._spec), plain._values)
