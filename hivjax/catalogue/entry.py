"""What the catalogue holds for each model."""

import dataclasses
from collections.abc import Callable, Mapping
from importlib import resources

from hivjax.model.files.reader import parse_model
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


def from_file(name: str) -> Callable[[], Model]:
    """The `build` of a model file in this folder."""
    return lambda: parse_model((resources.files(__package__) / name).read_text("utf-8"), name)
