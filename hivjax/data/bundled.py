"""Published series that ship with the package."""

import numpy as np

from hivjax.data.series import Series
from hivjax.errors import require_known

CREDIT = "World Bank, World Development Indicators SH.DYN.AIDS.ZS, release 2017-02-01, from UNAIDS estimates"
_PREVALENCE = {  # percent of ages 15-49, 1990 to 2015
    "South Africa": "1 1.6 2.6 3.9 5.7 7.9 10.3 12.8 15.1 17.1 18.7 19.9 20.6 21 21 20.8 20.4 19.9 19.5 19.2 18.9 18.8 "
    "18.8 18.9 19 19.2",
    "Zambia": "12.4 13.5 14.3 14.9 15.3 15.6 15.7 15.8 15.7 15.6 15.4 15.2 14.9 14.6 14.4 14.1 13.8 13.6 13.6 13.5 "
    "13.5 13.4 13.3 13.2 13.1 12.9",
}


def example_series(location: str = "South Africa") -> Series:
    """HIV prevalence in percent of ages 15-49, from 1990 to 2015, for "South Africa" or "Zambia".

    Source: World Bank, World Development Indicators SH.DYN.AIDS.ZS, release 2017-02-01, from UNAIDS estimates.

    >>> hj.example_series("Zambia")
    Series(Zambia; HIV prevalence, % of ages 15-49; 26 values from 1990 to 2015)
    """
    require_known("bundled location", location, _PREVALENCE)
    values = np.array(_PREVALENCE[location].split(), float)
    return Series(np.arange(1990, 2016), values, name="HIV prevalence, % of ages 15-49", location=location)
