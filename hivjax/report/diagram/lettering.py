"""The sizes of labels, in points. Matplotlib measures them in Computer Modern, which is LaTeX's font too."""

from functools import lru_cache
from typing import NamedTuple

from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser

from hivjax.errors import InputError

FONT = "cm"
NAME_SIZE = 11.0  # of a compartment's name
LABEL_SIZE = 9.0  # of an arrow's label
_MEASURED_AT = 100.0  # Matplotlib rounds sizes to whole points
_SLACK = 1.06  # LaTeX's small letters are wider than Matplotlib's, which are large ones shrunk
# In ems. All plain labels then have one height, and so share a baseline along a row.
_LEAST_ASCENT = 0.72
_LEAST_DEPTH = 0.22


class Size(NamedTuple):
    width: float
    height: float  # in all
    depth: float  # below the baseline


@lru_cache(maxsize=4096)
def measure(tex: str, size: float = LABEL_SIZE) -> Size:
    if not tex.strip():
        return Size(0.0, 0.0, 0.0)
    font = FontProperties(size=_MEASURED_AT, math_fontfamily=FONT)
    try:
        ink = MathTextParser("path").parse(f"${tex}$", 72, font)
    except ValueError:
        raise InputError(f"The label {tex[:80]!r} is not mathematics that Matplotlib can draw.") from None
    scale = size / _MEASURED_AT
    depth = max(scale * ink.depth, _LEAST_DEPTH * size)
    ascent = max(scale * (ink.height - ink.depth), _LEAST_ASCENT * size)
    return Size(float(_SLACK * scale * ink.width), float(ascent + depth), float(depth))
