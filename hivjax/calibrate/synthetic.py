"""Data drawn from a model, to try a fit before the real one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hivjax.calibrate.likelihoods import LIKELIHOODS
from hivjax.calibrate.observations import Observed, linked
from hivjax.data.series import Series
from hivjax.errors import InputError, require_count
from hivjax.model.model import Model, resolve
from hivjax.solve.simulate import output_times, simulate


def synthesize(
    model: Model,
    output: str,
    times: Any,
    *,
    params: Mapping[str, Any] | None = None,
    likelihood: str = "normal",
    spread: Any = None,
    kind: str = "level",
    scale: float = 1.0,
    trials: Any = None,
    period: float | None = None,
    t0: float | None = None,
    seed: int = 0,
) -> Series:
    """Noisy observations of an output. The arguments that describe them are those of `Observed`.

    >>> hj.synthesize(hj.load_model("sica"), "infection", range(10), kind="count", scale=100, likelihood="poisson")
    Series(infection; 10 values from 0 to 9)
    """
    spec, batch = resolve(model, params)
    if batch.varying:
        raise InputError("synthesize takes one value for each parameter, not arrays.")
    t = output_times(spec, times, spec.start if t0 is None else t0)
    (link,) = linked(
        spec,
        {output: Observed(Series(t, np.zeros(len(t))), kind, scale, likelihood, spread, trials, period)},
        likelihood,
    )
    if link.estimates_spread:
        raise InputError(f"Give the `spread` of the {link.likelihood} noise.")
    t = link.series.t
    solution = simulate(model, params, np.concatenate([t, link.ends(t)]), t0=t0, outputs=[link.recorded])
    if not solution.ok:
        raise InputError(solution.message)
    starts, ends = np.split(solution[link.recorded], 2)
    expected = scale * (ends - starts if kind == "count" else ends)
    if link.likelihood == "binomial":
        if expected.max() > 1:
            raise InputError(
                f"The scaled {output!r} reaches {expected.max():g}, so it is not a probability. Set `scale`."
            )
        expected = expected * link.spreads()
    rng = np.random.default_rng(require_count("seed", seed, 0, 2**63))
    return Series(t, LIKELIHOODS[link.likelihood].draw(rng, expected, link.spreads()), name=output)
