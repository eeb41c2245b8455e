"""Which of a model's names become symbols."""

from hivjax.model.coefficients.forms import OfAge
from hivjax.model.files.language.expressions import TimeSwitch
from hivjax.model.spec import Spec


def entry_names(spec: Spec, name: str, shape: tuple[int, ...]) -> list[str]:
    return list(spec.all_strata.entries(name, shape))


def in_time(spec: Spec) -> list[str]:
    """The coefficients that formulas show as functions of time. A file's comparisons with time are written out."""
    return [name for name, declared in spec.coefficients.items() if not isinstance(declared.value, OfAge | TimeSwitch)]
