"""Errors and warnings that a user can cause."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType


class HivjaxError(Exception):
    """A mistake in the input. The message names the input, the cause and the remedy."""


class ModelError(HivjaxError):
    """A model's declaration or file is wrong."""


class InputError(HivjaxError, ValueError):
    """A parameter or an option has a wrong name, shape or value."""


class UnknownNameError(InputError, KeyError, AttributeError):
    """A name that does not exist, looked up as a key or as an attribute."""

    def __str__(self) -> str:
        return str(self.args[0])


class DataError(HivjaxError):
    """A file cannot be read or written, or is ambiguous."""


class NoThresholdError(HivjaxError):
    """The model has no R0: it is neither constant nor periodic in time, or has no disease-free state."""


class NoEquilibriumError(HivjaxError):
    """No endemic equilibrium or periodic orbit was found."""


class NoFormulaError(HivjaxError):
    """No closed form was found for what was asked, or none within the time limit."""

    reason = ""  # the part of its message that says why, which several refusals may share


class TimeLimitError(NoFormulaError):
    """The algebra was stopped."""


class HivjaxWarning(UserWarning):
    """A result needs a second look: members failed, or a theorem's assumptions do not hold."""


@contextlib.contextmanager
def passed_on(stacklevel: int) -> "Iterator[list[warnings.WarningMessage]]":
    """Records the warnings of a block, and then passes them on. `stacklevel` is as for `warnings.warn`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HivjaxWarning)
        yield caught
    for one in caught:
        warnings.warn(one.message, stacklevel=stacklevel + 2)  # past this frame and contextlib's


def own_messages(caught: "list[warnings.WarningMessage]") -> list[str]:
    """Those of hivjax among the warnings that were recorded, each once."""
    return list(dict.fromkeys(str(one.message) for one in caught if issubclass(one.category, HivjaxWarning)))


def warn(message: str) -> None:
    warnings.warn(message, HivjaxWarning, stacklevel=3)


def hint(name: str, known: Iterable[str]) -> str:
    """The nearest known names, or a list of them when none is near."""
    names = [n for n in known if not n.startswith("_")]
    folded = {n.casefold(): n for n in names}
    near = [n for n in names if n.startswith(f"{name}.")]
    near = near or [folded[n] for n in difflib.get_close_matches(name[:200].casefold(), folded, n=3)]
    if near:
        return f"Did you mean {' or '.join(map(repr, near[:4]))}?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:24])}{', ...' if len(names) > 24 else '.'}"


def unknown(kind: str, name: object, known: Iterable[str]) -> UnknownNameError:
    return UnknownNameError(f"Unknown {kind} {str(name)[:80]!r}. {hint(str(name), known)}")


def require_known(kind: str, name: object, known: Iterable[str]) -> None:
    names = list(known)
    if name not in names:
        raise unknown(kind, name, names)


def require_count(name: str, value: object, least: int = 1, most: int = 10**9) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value.__index__() <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return value.__index__()


def import_extra(module: str, extra: str) -> ModuleType:
    import importlib

    try:
        return importlib.import_module(module)
    except ImportError:
        raise HivjaxError(
            f'This needs {module}. Install it from the hivjax checkout with: pip install ".[{extra}]"'
        ) from None
