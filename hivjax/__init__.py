"""hivjax: a batched, differentiable simulator of HIV/AIDS transmission models.

Names are imported on first use, so that the command line starts without loading JAX.
"""

import ast
import importlib
import os
import sys
from pathlib import Path

__version__ = "0.2.0"


def _public_names() -> dict[str, str]:
    """The module of each name that `__init__.pyi` lists, so that there is one list for people, tools and Python."""
    stub = ast.parse(Path(__file__).with_suffix(".pyi").read_text("utf-8"))
    imports = (node for node in stub.body if isinstance(node, ast.ImportFrom))
    return {alias.name: str(node.module) for node in imports for alias in node.names}


_HOMES = _public_names()
__all__ = sorted(_HOMES)

_X64 = "JAX_ENABLE_X64"
_borrowed_environment = _X64 not in os.environ and "jax" not in sys.modules
if _borrowed_environment:
    os.environ[_X64] = "1"
elif _X64 not in os.environ:
    sys.modules["jax"].config.update("jax_enable_x64", True)


def __getattr__(name: str) -> object:
    global _borrowed_environment
    if name == "plot":
        value = importlib.import_module("hivjax.report.plot")
    elif name in _HOMES:
        value = getattr(importlib.import_module(_HOMES[name]), name)
    else:
        raise AttributeError(f"module 'hivjax' has no attribute {name!r}")
    globals()[name] = value
    if _borrowed_environment and "jax" in sys.modules:  # JAX has read it, and child processes need not inherit it
        _borrowed_environment = False
        os.environ.pop(_X64, None)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
