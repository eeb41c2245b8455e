"""The groups of Spectrum's adults: sexes, ages, five-year bands and CD4 stages."""

import numpy as np
from jaxtyping import Float

SEXES = ("male", "female")
FEMALE = 1
IS_FEMALE = np.arange(len(SEXES)) == FEMALE
FIRST_AGE = 15
OPEN_AGE = 80  # stands for 80 and over
AGES = np.arange(FIRST_AGE, OPEN_AGE + 1)
UNDER_50 = 50 - FIRST_AGE  # how many of `AGES` are; women give birth at these
BAND_WIDTH = 5
BANDS = (*(f"{age}-{age + 4}" for age in range(FIRST_AGE, OPEN_AGE, BAND_WIDTH)), f"{OPEN_AGE}+")
CHILD_BANDS = FIRST_AGE // BAND_WIDTH  # that a file has before those
ALL_BANDS = CHILD_BANDS + len(BANDS)
BAND_OF_AGE = (AGES - FIRST_AGE) // BAND_WIDTH
AGE_GROUPS = ("15-24", "25-34", "35-44", "45+")  # of the natural history
GROUP_OF_AGE = np.minimum((AGES - FIRST_AGE) // 10, len(AGE_GROUPS) - 1)
CD4_CEILINGS = np.array([1000, 500, 350, 250, 200, 100, 50.0])  # the first stands for no ceiling
CD4_FLOORS = np.append(CD4_CEILINGS[1:], 0)

# Beers' weights, in ten-thousandths. A row gives one age of a band from five neighbouring bands.
_MIDDLE_PANEL = [
    [-117, 804, 1570, -284, 27],
    [-20, 160, 2200, -400, 60],
    [50, -280, 2460, -280, 50],
    [60, -400, 2200, 160, -20],
    [27, -284, 1570, 804, -117],
]
_NEXT_TO_LAST_PANEL = [
    [-15, -84, 822, 1468, -191],
    [-38, 72, 172, 1992, -198],
    [-28, 112, -248, 2272, -108],
    [13, 28, -402, 2268, 93],
    [68, -128, -344, 2000, 404],
]
_LAST_PANEL = [
    [115, -284, -158, 1508, 819],
    [129, -356, 54, 844, 1329],
    [84, -256, 184, 64, 1924],
    [-45, 100, 130, -780, 2595],
    [-283, 796, -210, -1636, 3333],
]


def beers_weights(middle_panel_to_74: bool) -> Float[np.ndarray, "17 81"]:
    """The matrix from the bands 0-4 to 80+ to the ages 0 to 80+. Ages under 10 are not needed, and stay zero."""
    open_band = OPEN_AGE // BAND_WIDTH
    weights = np.zeros((open_band + 1, OPEN_AGE + 1))
    for band in range(2, open_band):
        if band == open_band - 1:
            panel, first = _LAST_PANEL, band - 4
        elif band == open_band - 2 and not middle_panel_to_74:
            panel, first = _NEXT_TO_LAST_PANEL, band - 3
        else:
            panel, first = _MIDDLE_PANEL, band - 2
        ages = slice(BAND_WIDTH * band, BAND_WIDTH * (band + 1))
        weights[first : first + 5, ages] = np.transpose(panel) / 10_000
    weights[open_band, OPEN_AGE] = 1
    return weights


IN_BAND = (BAND_OF_AGE[:, None] == np.arange(len(BANDS))).astype(float)  # `by_age @ IN_BAND` sums each band
