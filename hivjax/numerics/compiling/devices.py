"""Where work runs: on JAX's default device if that is an accelerator and the work is wide, and otherwise on the CPU."""

import contextlib
import math
import os
from functools import cache
from typing import NamedTuple

import jax

from hivjax.errors import InputError

REHEARSAL = "HIVJAX_AS_GPU"  # gigabytes: the CPU then divides work as a GPU with that memory would, for testing


class Accelerator(NamedTuple):
    memory: float  # bytes


def _default_device() -> jax.Device | None:
    """The device that the user has chosen with `jax.default_device`, if any."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def platform() -> str:
    return device.platform if (device := _default_device()) else jax.default_backend()


@cache
def _memory_of(device: jax.Device) -> float:
    """Asking a GPU takes a millisecond, and one simulation would ask a dozen times."""
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def accelerator() -> Accelerator | None:
    if platform() != "cpu":
        return Accelerator(memory=_memory_of(_default_device() or jax.local_devices()[0]))
    if _default_device() is not None or not (gigabytes := os.environ.get(REHEARSAL)):
        return None
    with contextlib.suppress(ValueError):
        if float(gigabytes) > 0:
            return Accelerator(memory=1e9 * float(gigabytes))
    raise InputError(f"{REHEARSAL} must be a positive number of gigabytes, not {gigabytes!r}.")


def on_host() -> contextlib.AbstractContextManager:
    """A context in which code is compiled for the CPU, and runs there. `JAX_PLATFORMS` may rule that out."""
    if accelerator() is not None:
        with contextlib.suppress(RuntimeError):
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()
