"""Users' words as LaTeX in which nothing acts as a command."""

import re
import textwrap
import unicodedata

from hivjax.model.notation import GREEK, tex_name

_LONGEST_LINE = 2000  # TeX reads a line into a buffer of fixed size
_SIGNS = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after the end of a row, they would be taken as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "‘": "{`}",
    "’": "{'}",
    "“": "{``}",
    "”": "{''}",
    "…": r"\ldots{}",
    "°": r"$^{\circ}$",
    "−": "$-$",
    "µ": r"$\mu$",
    "⁺": "$^{+}$",
    "⁻": "$^{-}$",
    **{sign: f"$\\{name}$" for sign, name in zip("≤≥×±→≈·∞", "leq geq times pm to approx cdot infty".split())},
    **{sign: f"$_{{{digit}}}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sign: f"$^{{{digit}}}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{letter: f"${tex_name(letter)}$" for letter in GREEK if not tex_name(letter).startswith(r"\mathrm")},
}


def escaped(text: str) -> str:
    """As one paragraph."""
    printable = "".join(" " if unicodedata.category(letter)[0] in "CZ" else letter for letter in text)
    lines = textwrap.wrap(unicodedata.normalize("NFC", printable), _LONGEST_LINE, break_on_hyphens=False)
    tex = "\n".join("".join(_SIGNS.get(letter, letter) for letter in line) for line in lines)
    return re.sub(r"-(?=-)", "-{}", tex)


def sentence(text: str) -> str:
    """One of hivjax's own, with R0 as its symbol."""
    text = re.sub(r"(?<!\S)'(?=\S)", "‘", text)  # TeX sets a plain quote as a closing one
    text = re.sub(r'"([^"]*)"', r"“\1”", text)
    text = re.sub(r"(?<!\S)-(?=\d)", "−", text)  # a hyphen could end the line, and leave the number positive
    return re.sub(r"\bR0\b(?!\\_)", r"$\\mathcal{R}_{0}$", escaped(text))
