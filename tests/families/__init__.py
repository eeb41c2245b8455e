"""Seeded random models with a structure of their own, each also written by hand in NumPy and SciPy.

`draw(family, seed)` gives a `Case`. Its `model` is for hivjax, and nothing else in it shares code with hivjax.
`DRAWS_PER_SHAPE` seeds in a row have the same shape, and so share compiled code, but no numbers.
"""

from functools import cache

import numpy as np

from families import groups, pairs, seasons, strains, within_host

FAMILIES = {"within_host": within_host, "strains": strains, "groups": groups, "pairs": pairs, "seasons": seasons}
DRAWS_PER_SHAPE = 10
_MOST_ATTEMPTS = 500


def seeds(family):
    """Those that cover each of the family's shapes once. Higher seeds go through the shapes again."""
    return range(len(FAMILIES[family].SHAPES) * DRAWS_PER_SHAPE)


def seeds_of(shape):
    """Those of the shape with this index in its family's `SHAPES`."""
    return range(shape * DRAWS_PER_SHAPE, (shape + 1) * DRAWS_PER_SHAPE)


@cache
def draw(family, seed):
    """Draws again until the case is clear of every threshold. In three seeds of ten, R0 is below 1."""
    module = FAMILIES[family]
    shape = module.SHAPES[seed // DRAWS_PER_SHAPE % len(module.SHAPES)]
    random = np.random.default_rng([list(FAMILIES).index(family), seed])
    spreads = seed % 10 not in (2, 5, 8)
    for _ in range(_MOST_ATTEMPTS):
        case = module.propose(shape, random, spreads)
        if (case.r0 > 1) == spreads and case.is_clear():
            return case
    raise RuntimeError(f"no clear case of {shape}")
