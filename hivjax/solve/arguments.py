"""Checks of the arguments that say when, and how finely, a model is solved."""

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from hivjax.errors import InputError
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Numbers, as_numbers, is_traced

_TIGHTEST_RTOL = {"float64": 1e-11, "float32": 1e-5}  # ordering the breakpoints, and rounding, make errors near these


def output_times(spec: Spec, times: Numbers | None, start: float, count: int = 101) -> Float[np.ndarray, " times"]:
    """Checked output times; by default `count` of them over the model's horizon."""
    if times is None:
        return start + np.linspace(0, spec.horizon, count)
    checked = np.atleast_1d(_known("times", times))
    if checked.ndim != 1 or not checked.size:
        raise InputError(f"times must be a list of one or more numbers, not an array of shape {checked.shape}.")
    if checked.min() < start:
        raise InputError(f"times holds {checked.min():g}, which is before the start at {start:g}. Set t0 or drop it.")
    if checked.max() > (last := spec.start + spec.longest_run):
        raise InputError(f"times holds {checked.max():g}, but {spec.name!r} can be run only until {last:g}.")
    return checked


def _known(label: str, value: Numbers) -> np.ndarray:
    if is_traced(value):
        raise InputError(f"{label} sets the number of steps, so JAX cannot trace it. Build it with NumPy, not jnp.")
    return np.asarray(as_numbers(label, value))


def number(label: str, value: Numbers) -> float:
    known = _known(label, value)
    if known.ndim:
        raise InputError(f"{label} must be one number, not an array.")
    return float(known)


def precision(dtype: DTypeLike | None) -> str:
    widest = jax.dtypes.canonicalize_dtype(float).name
    name = widest if dtype is None else getattr(dtype, "__name__", str(dtype))
    if name not in ("float32", widest):
        raise InputError(f"dtype must be 'float32' or, with JAX's 64-bit mode on, 'float64'; not {dtype!r}.")
    return name


def narrowed(dtype: DTypeLike | None) -> str | None:
    """The `precision`, if it is less than the full one."""
    return None if precision(dtype) == precision(None) else precision(dtype)


def profile_ages(spec: Spec, ages: Numbers | None) -> Float[np.ndarray, " ages"]:
    if ages is None:
        return np.zeros(0)
    if not spec.ages:
        raise InputError(f"`ages` was given, but {spec.name!r} has no age-structured compartment.")
    wanted = np.ravel(_known("ages", ages))
    oldest = min(age.max_age for age in spec.ages.values())
    if not wanted.size or wanted.min() < 0 or wanted.max() > oldest:
        raise InputError(f"ages must lie between 0 and the model's max_age, {oldest:g}.")
    return wanted


def step(dt: float | None) -> float | None:
    if dt is None:
        return None
    if not (checked := number("dt", dt)) > 0:
        raise InputError(f"dt must be positive, not {dt}.")
    return checked


def tolerance(rtol: float | None, dtype: str) -> float | None:
    if rtol is None:
        return None
    if not _TIGHTEST_RTOL[dtype] <= (checked := number("rtol", rtol)) < 1:
        raise InputError(f"rtol must be from {_TIGHTEST_RTOL[dtype]:g} to below 1 in {dtype}, not {rtol}.")
    return checked
