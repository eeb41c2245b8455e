"""How data scatter about a model's prediction. Everything else in the package uses only `Likelihood`."""

from hivjax.calibrate.likelihoods.base import Likelihood
from hivjax.calibrate.likelihoods.counts import Binomial, NegativeBinomial, Poisson
from hivjax.calibrate.likelihoods.normal import LogNormal, Normal
from hivjax.calibrate.likelihoods.probit import Census, Probit, Sites, SplitSites, UnbiasedCensus
from hivjax.errors import require_known

LIKELIHOODS: dict[str, Likelihood] = {
    kind.name: kind()
    for kind in (
        Normal,
        LogNormal,
        Poisson,
        NegativeBinomial,
        Binomial,
        Probit,
        Census,
        UnbiasedCensus,
        Sites,
        SplitSites,
    )
}
_ALIASES = {
    "log_normal": "lognormal",
    "negbin": "negative_binomial",
    "negativebinomial": "negative_binomial",
    "gaussian": "normal",
}


def likelihood_named(given: str | Likelihood) -> Likelihood:
    if isinstance(given, Likelihood):
        return given
    spelled = str(given).lower().replace("-", "_").replace(" ", "_")
    name = _ALIASES.get(spelled, spelled)
    require_known("likelihood", name, LIKELIHOODS)
    return LIKELIHOODS[name]
