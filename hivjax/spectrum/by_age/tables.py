"""Yearly counts by sex and five-year band as a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.spectrum.groups import BANDS, SEXES

if TYPE_CHECKING:
    import pandas as pd

ByBand: TypeAlias = Mapping[str, Float[np.ndarray, "years sexes bands"]]

_ROUNDING = 1e-8  # relative, or in persons: more than lies between two runs with the same inputs


def table_of(years: Int[np.ndarray, " years"], counts: ByBand) -> "pd.DataFrame":
    """A row for each year, sex and band."""
    import pandas as pd

    index = pd.MultiIndex.from_product([years, SEXES, BANDS], names=["year", "sex", "age_band"])
    return pd.DataFrame({name: np.ravel(values) for name, values in counts.items()}, index).reset_index()


def changed_years(baseline: ByBand, scenario: ByBand) -> Bool[np.ndarray, " years"]:
    """From the first in which any count differs."""
    differs = [~np.isclose(scenario[name], baseline[name], _ROUNDING, _ROUNDING).all((1, 2)) for name in baseline]
    return np.logical_or.accumulate(np.any(differs, axis=0))
