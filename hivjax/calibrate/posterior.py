"""NUTS on a fit's own problem, by NumPyro."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.calibrate.objective import Objective
from hivjax.errors import InputError, import_extra, require_count, warn
from hivjax.model.values import Array


def sample_posterior(
    objective: Objective,
    u: np.ndarray,
    labels: Sequence[str],
    spreads: Mapping[str, float],
    draws: int,
    warmup: int,
    chains: int,
    seed: int,
) -> Any:
    infer, diagnostics = (import_extra(f"numpyro.{part}", "bayes") for part in ("infer", "diagnostics"))
    arviz = import_extra("arviz", "bayes")
    if any(
        r.term.censored and r.term.estimates_spread and r.term.likelihood == "negative_binomial"
        for r in objective.readers
    ):
        raise InputError(
            "NUTS cannot estimate a negative binomial's dispersion from censored values. Give its `spread`."
        )
    space, size, data = objective.space, len(u), objective.data[0]

    def potential(z: Array) -> Array:
        inside, estimated = jax.nn.sigmoid(z[:size]), dict(zip(spreads, jnp.exp(z[size:])))
        log_volume = (
            jax.nn.log_sigmoid(z[:size]) + jax.nn.log_sigmoid(-z[:size]) + jnp.log(jnp.cosh(space.stretch * inside))
        )
        return objective.traced_loss(inside, data, [estimated.get(label) for label in labels]) - log_volume.sum()

    # The Gauss-Newton curvature gives the chains their first scale and their scatter.
    near = np.clip(u, 1e-3, 1 - 1e-3)
    curvature = objective(u[None], np.zeros(1, int)).curvature[0] * np.outer(near * (1 - near), near * (1 - near))
    covariance = np.eye(size + len(spreads)) / (2 * np.sum(~np.isnan(data[0])))
    covariance[:size, :size] = np.linalg.inv(curvature + np.eye(size))
    centre = np.concatenate([np.log(near / (1 - near)), np.log(list(spreads.values()))])
    first = np.random.default_rng(seed).multivariate_normal(centre, covariance / 4, require_count("chains", chains))
    kernel = infer.NUTS(potential_fn=potential, dense_mass=True, inverse_mass_matrix=covariance, target_accept_prob=0.9)
    counts = {"num_warmup": require_count("warmup", warmup), "num_samples": require_count("draws", draws, 4)}
    mcmc = infer.MCMC(kernel, **counts, num_chains=chains, chain_method="vectorized", progress_bar=False)
    fields = {"diverging": "diverging", "energy": "energy", "num_steps": "n_steps", "accept_prob": "acceptance_rate"}
    mcmc.run(jax.random.PRNGKey(seed), init_params=first if chains > 1 else first[0], extra_fields=tuple(fields))
    z, extra = np.asarray(mcmc.get_samples(group_by_chain=True)), mcmc.get_extra_fields(group_by_chain=True)
    groups = {
        "posterior": space.named(space.values(1 / (1 + np.exp(-z[..., :size]))))
        | {f"{label}.spread": np.exp(z[..., size + i]) for i, label in enumerate(spreads)},
        "sample_stats": {name: np.asarray(extra[field]) for field, name in fields.items()},
    }
    divergences, r_hat = groups["sample_stats"]["diverging"].sum(), diagnostics.split_gelman_rubin(z).max()
    if divergences or not r_hat < 1.05:
        warn(
            f"The chains may not be trusted: {divergences} divergences, largest R-hat {r_hat:.2f}. Add priors or draws."
        )
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
