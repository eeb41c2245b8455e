"""A layout as TikZ."""

import unicodedata

import numpy as np

from hivjax.errors import warn
from hivjax.report.diagram import picture
from hivjax.report.diagram.geometry import is_straight
from hivjax.report.diagram.picture import Box, Layout, Point, Stroke, Text

LIBRARIES = ("arrows.meta",)
PACKAGES = ("amsmath", "tikz")
_DESIGN_SIZE = 10  # labels are set at this size and scaled, as they were measured, whatever the document's own size
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"  # those of LaTeX's default fonts
_LAST_LATIN = 0x17F


def _point(point: Point) -> str:
    return f"({point[0]:.2f},{point[1]:.2f})"


def _colour(code: str) -> str:
    red, green, blue = bytes.fromhex(code[1:])
    return f"{{rgb,255:red,{red};green,{green};blue,{blue}}}"


def _box(box: Box) -> str:
    style = "compartment, infected" if box.compartment.infected else "compartment"
    return rf"\draw[{style}] {_point(box.bounds[:2])} rectangle {_point(box.bounds[2:])};"


def _stroke(stroke: Stroke) -> str:
    styles = ["flow"] + ["infection"] * stroke.arrow.new_infection + ["pulse"] * stroke.arrow.pulse
    start, first, second, end = map(_point, stroke.curve)
    way = "--" if is_straight(np.array(stroke.curve)) else f".. controls {first} and {second} .."
    return rf"\draw[{', '.join(styles)}] {start} {way} {end};"


def _text(text: Text) -> str:
    anchor = "base" if text.is_centred else "base west"
    return rf"\node[anchor={anchor}, scale={text.size / _DESIGN_SIZE:g}] at {_point(text.anchor)} {{${text.tex}$}};"


def tikz(layout: Layout) -> str:
    """The bare picture. It needs `PACKAGES` and the TikZ `LIBRARIES`."""
    head = f"Stealth[length={picture.HEAD_LENGTH}bp, width={picture.HEAD_WIDTH}bp, inset={picture.HEAD_INSET}bp]"
    options = [
        "x=1bp, y=1bp",
        rf"every node/.style={{inner sep=0, outer sep=0, font=\fontsize{{{_DESIGN_SIZE}}}{{12}}\selectfont}}",
        f"compartment/.style={{line width={picture.LINE}bp, rounded corners={picture.CORNER}bp}}",
        f"infected/.style={{fill={_colour(picture.INFECTED_FILL)}}}",
        f"flow/.style={{line width={picture.LINE}bp, arrows={{-{{{head}}}}}}}",
        f"infection/.style={{line width={picture.INFECTION_LINE}bp, color={_colour(picture.INFECTION_COLOUR)}}}",
        f"pulse/.style={{dash pattern=on {picture.DASHES[0]}bp off {picture.DASHES[1]}bp}}",
    ]
    body = [
        rf"\useasboundingbox (0,0) rectangle {_point((layout.width, layout.height))};",
        *map(_box, layout.boxes),
        *map(_stroke, layout.strokes),
        *map(_text, layout.texts),
    ]
    lines = [
        rf"% Needs \usepackage{{{','.join(PACKAGES)}}} and \usetikzlibrary{{{','.join(LIBRARIES)}}}.",
        r"\begin{tikzpicture}[",
        *(f"    {option}," for option in options),
        "  ]",
        *(f"  {line}" for line in body),
        r"\end{tikzpicture}%",
    ]
    return "\n".join(lines) + "\n"


def _is_in_default_fonts(letter: str) -> bool:
    parts = unicodedata.normalize("NFD", letter)  # the bare letter, and then its accents
    is_accented = parts[0].isascii() and ord(letter) <= _LAST_LATIN and set(parts[1:]) <= set(_ACCENTS)
    return is_accented or letter in "ßæÆœŒøØłŁ"


def stand_ins(text: str) -> list[str]:
    """Lines for a preamble that print the letters that pdflatex lacks as their code points, so that `text` compiles."""
    missing = sorted(letter for letter in set(text) if not _is_in_default_fonts(letter))
    if missing:
        warn(
            f"LaTeX's default fonts lack {' '.join(missing[:12])}, so the document prints their code points. "
            r"Load a font that has them in place of its \DeclareUnicodeCharacter lines, or save a figure as PDF."
        )
    return [rf"\DeclareUnicodeCharacter{{{ord(letter):04X}}}{{{{\tiny[{ord(letter):04X}]}}}}" for letter in missing]


def document(layout: Layout) -> str:
    """A document whose one page is the picture. It avoids the standalone class, which small installations lack."""
    bare = tikz(layout)
    lines = [
        r"\documentclass{article}",
        rf"\usepackage[papersize={{{layout.width:.2f}bp,{layout.height:.2f}bp}}, margin=0bp]{{geometry}}",
        rf"\usepackage{{{','.join(PACKAGES)}}}",
        rf"\usetikzlibrary{{{','.join(LIBRARIES)}}}",
        *stand_ins(bare),
        r"\pagestyle{empty}",
        r"\begin{document}",
        r"\noindent",
        bare.rstrip(),
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"
