"""hivjax: a batched, differentiable simulator of HIV/AIDS transmission models.

Names are imported on first use, so that the command line starts without loading JAX.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "errors": "HivjaxError HivjaxWarning NoEquilibriumError NoThresholdError",
    "model.model": "Model",
    "model.values": "Parameter",
    "model.parts": "AgeStructured Flow Pulse",
    "model.kernels": "Density Gamma Points Tabulated Uniform lag spread",
    "model.coefficients": "OfAge OfTime Ramp Sinusoid Step Table",
    "catalogue": "load_model",
    "solve.simulate": "simulate",
    "solve.solution": "Solution",
    "analysis.thresholds": "conditions effective_r growth_rate lyapunov r0 thresholds",
    "analysis.states": "disease_free equilibrium periodic_orbit",
    "solve.summaries": "summarize",
    "analysis.local": "derivatives elasticities",
    "analysis.designs": "sample",
    "analysis.global_indices": "derivative_measures prcc sobol",
    "analysis.scenarios": "compare",
    "analysis.verdict": "analyze",
    "data.series": "Series",
    "data.reading": "read_locations read_parameters read_series",
    "data.bundled": "example_series",
    "model.files.writer": "model_text",
    "calibrate.observations": "Observed",
    "calibrate.fitting": "fit fit_locations",
    "calibrate.result": "Fit",
    "calibrate.synthetic": "synthesize",
    "calibrate.storage": "load_fit",
    "calibrate.control": "optimal_control",
    "calibrate.campaigns": "least_cost_pulse",
    "analysis.spectra": "roots",
    "analysis.bifurcations": "bifurcation critical_value hopf_point r0_map",
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted([*_HOMES, "plot"])

_X64 = "JAX_ENABLE_X64"
_borrowed_environment = _X64 not in os.environ and "jax" not in sys.modules
if _borrowed_environment:
    os.environ[_X64] = "1"
elif _X64 not in os.environ:
    sys.modules["jax"].config.update("jax_enable_x64", True)


def __getattr__(name: str) -> Any:
    global _borrowed_environment
    if name == "plot":
        value = importlib.import_module("hivjax.report.plot")
    elif name in _HOMES:
        value = getattr(importlib.import_module(f"hivjax.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module 'hivjax' has no attribute {name!r}")
    globals()[name] = value
    if _borrowed_environment and "jax" in sys.modules:  # JAX has read it, and child processes need not inherit it
        _borrowed_environment = False
        os.environ.pop(_X64, None)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
