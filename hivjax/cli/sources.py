"""Finding the model that a command line names. Only here is a Python file ever run."""

import contextlib
import inspect
import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import hivjax as hj
from hivjax.errors import DataError, HivjaxError, InputError, ModelError, hint

_PYTHON = re.compile(r"(?P<file>.+\.py)(?::(?P<name>[^:/\\]*))?", re.IGNORECASE)
_MODULE = "hivjax_model_file"  # not "__main__", so that the file's own script does not run


def is_python(source: str) -> bool:
    return _PYTHON.fullmatch(source) is not None


def load_source(source: str, preset: str | None = None) -> "hj.Model":
    """What `load_model` takes, or FILE.py:NAME for a model, or a function that returns one, in a Python file."""
    found = _PYTHON.fullmatch(source)
    if source.lower().endswith(".pjnz"):
        raise InputError(f"{source} is a Spectrum file, which is for the commands project, compare, fit and inspect.")
    if found is None:
        return hj.load_model(source, preset)
    path = Path(found["file"])
    name = found["name"]
    if not path.is_file():
        raise DataError(f"{path}: no such file. Check the path.")
    if not name:
        raise InputError(f"Say which model of {path} to use, as in {path}:model. This runs the file.")
    if preset is not None:
        raise InputError(f"{path} is a Python file, which has no presets. Set parameters by name instead.")
    try:
        with contextlib.redirect_stdout(sys.stderr):  # what the file prints must not spoil --json
            names = vars(_run(path))
            model = names[name]() if callable(names.get(name)) and _takes_nothing(names[name]) else names.get(name)
    except (Exception, SystemExit) as error:
        raise ModelError(_described(error, path)) from None
    if isinstance(model, hj.Model):
        return model
    fault = (
        "is neither a hj.Model nor a function of no arguments that returns one" if name in names else "is not defined"
    )
    models = [key for key, value in names.items() if isinstance(value, hj.Model)]
    raise InputError(f"In {path}, {name[:80]!r} {fault}. {hint(name, models) if models else 'It defines no model.'}")


def _takes_nothing(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def _run(path: Path) -> ModuleType:
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path.resolve())
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)  # as for a script, so that it can import its neighbours
    exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    return module


def _described(error: BaseException, path: Path) -> str:
    file = str(path.resolve())
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    if isinstance(error, SyntaxError) and error.filename == file:
        return f"{path}, line {error.lineno}: SyntaxError: {error.msg}"
    place = f"{path}, line {lines[-1]}" if lines else str(path)
    if isinstance(error, SystemExit):
        return f'{place}: the file exits when it is run. Put its script under `if __name__ == "__main__":`.'
    return f"{place}: {error}" if isinstance(error, HivjaxError) else f"{place}: {type(error).__name__}: {error}"
