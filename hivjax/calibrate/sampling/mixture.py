"""A mixture of Student's t distributions, which a sampler fits to its particles and proposes from."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hivjax.calibrate.uncertainty.gaussian import Gaussian

FREEDOM = 8.0  # tails this heavy let a proposal reach what the particles have not yet seen
_ROUNDS = 8  # of expectation and maximisation; a proposal need not be exact
_SHRINKAGE = 1e-3  # each component's covariance borrows this share of the whole's, times its size, so it stays regular


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: Float[np.ndarray, " components"]
    centres: Float[np.ndarray, "components size"]
    roots: Float[np.ndarray, "components size size"]  # Cholesky's factors of the scale matrices
    freedom: float = FREEDOM  # the degrees of freedom

    @classmethod
    def single(cls, like: Gaussian, freedom: float = FREEDOM) -> "Mixture":
        return cls(np.ones(1), like.centre[None], _root(like.covariance)[None], freedom)

    @classmethod
    def fitted(
        cls, rng: np.random.Generator, z: Float[np.ndarray, "members size"], components: int, freedom: float = FREEDOM
    ) -> "Mixture":
        """By expectation and maximisation, from components around randomly chosen members."""
        whole = np.atleast_2d(np.cov(z.T))
        whole += np.diag(1e-12 * np.diag(whole) + 1e-30)
        centres = z[rng.choice(len(z), components, replace=False)]
        mixture = cls(np.full(components, 1 / components), centres, np.tile(_root(whole), (components, 1, 1)), freedom)
        for _ in range(_ROUNDS if components > 1 else 2):
            log_components, distances = mixture._by_component(z)
            belongs = np.exp(log_components - _log_sum(log_components)) + 1e-12
            pulls = belongs * (freedom + z.shape[1]) / (freedom + distances)
            centres = pulls @ z / pulls.sum(1, keepdims=True)
            offsets = z - centres[:, None]
            scatter = (offsets * pulls[..., None]).swapaxes(1, 2) @ offsets + _SHRINKAGE * z.shape[1] * whole
            scales = scatter / (pulls.sum(1) + _SHRINKAGE * z.shape[1])[:, None, None]
            mixture = cls(
                belongs.sum(1) / belongs.sum(), centres, np.array([_root(scale) for scale in scales]), freedom
            )
        return mixture

    def _by_component(self, z: np.ndarray) -> tuple[Float[np.ndarray, "components members"], np.ndarray]:
        """The logarithm of each component's share times its density, and the squared distances from the centres."""
        whitened = (z - self.centres[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        distances = np.einsum("kmi,kmi->km", whitened, whitened)
        heights = np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(1)
        return heights[:, None] - (self.freedom + z.shape[1]) / 2 * np.log1p(distances / self.freedom), distances

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Up to a constant that depends only on the size and the freedom."""
        return _log_sum(self._by_component(z)[0])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        components = rng.choice(len(self.shares), count, p=self.shares)
        return self.centres[components] + self._noise(
            rng, components, self.freedom / rng.chisquare(self.freedom, count)
        )

    def step(self, rng: np.random.Generator, z: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """A Crank-Nicolson step, reversible under the mixture. A length of 1 forgets all but the component."""
        log_components, distances = self._by_component(z)
        components = np.argmax(log_components + rng.gumbel(size=log_components.shape), axis=0)
        variances = (self.freedom + distances[components, np.arange(len(z))]) / rng.chisquare(
            self.freedom + z.shape[1], len(z)
        )
        kept = np.sqrt(1 - lengths**2)[:, None] * (z - self.centres[components])
        return self.centres[components] + kept + lengths[:, None] * self._noise(rng, components, variances)

    def _noise(self, rng: np.random.Generator, components: np.ndarray, variances: np.ndarray) -> np.ndarray:
        noise = rng.standard_normal((len(components), self.centres.shape[1])) * np.sqrt(variances)[:, None]
        for component, root in enumerate(self.roots):
            noise[components == component] = noise[components == component] @ root.T
        return noise


def _log_sum(logs: np.ndarray) -> np.ndarray:
    largest = logs.max(0)
    return largest + np.log(np.exp(logs - largest).sum(0))


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
