"""The maximum of a smooth function from evenly spaced samples, accurately and with its derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.values import Array

_OFFSETS = np.arange(-3, 4)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_OFFSETS))
FEWEST_SAMPLES = len(_OFFSETS)


class Peak(NamedTuple):
    value: Array
    position: Array  # in samples from the first
    is_smooth: Array  # False at a jump or a corner, where the largest sample is returned
    doubt: Array  # then, roughly how far the function may rise above that sample; otherwise 0


@jax.jit
def peak(samples: Array) -> Peak:
    """Maximise the polynomial through the seven samples around the largest."""
    best = jnp.argmax(samples)
    centre = jnp.clip(best, 3, len(samples) - 4)
    near = jax.lax.dynamic_slice_in_dim(samples, centre - 3, FEWEST_SAMPLES)
    curve = _TO_POLYNOMIAL @ (near - near[3])
    slope = jnp.polyder(curve)
    bend, start = jnp.polyder(slope), (best - centre).astype(samples.dtype)
    is_smooth = jnp.abs(jnp.diff(near, 5)).max() <= 0.05 * jnp.abs(jnp.diff(near)).max() + 1e-13 * jnp.abs(near).max()

    def newton(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        curvature = jnp.polyval(bend, x)
        moved = x - jnp.polyval(slope, x) / jnp.where(curvature < 0, curvature, -1)
        inside = (jnp.abs(moved - start) <= 1) & (jnp.abs(moved) <= 3)
        return jnp.where(is_smooth & (curvature < 0) & inside, moved, x), None

    x = jax.lax.scan(newton, start, length=4)[0]
    doubt = jnp.where(is_smooth, 0, jnp.sort(jnp.abs(jnp.diff(near)))[-2])  # the largest change may be a jump
    return Peak(near[3] + jnp.polyval(curve, x), centre + x, is_smooth, doubt)
