"""Names as a paper prints them. This is only for show: no number depends on it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from hivjax.model.strata import split

GREEK = {
    letter: (name.capitalize() if letter.isupper() else name)
    for letter in map(chr, [*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3CA)])
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
_LIKE_LATIN = "Alpha Beta Epsilon Zeta Eta Iota Kappa Mu Nu Omicron omicron Rho Tau Chi".split()  # TeX has no command
_COMMANDS = {name for name in GREEK.values() if name not in _LIKE_LATIN} | {"varepsilon", "varphi", "vartheta"}
_HEAD = re.compile(rf"({'|'.join(sorted(_COMMANDS))})(?![a-z])|[A-Za-z](?![A-Za-z])")


def spelled(name: str) -> str:
    """A name with its Greek letters spelled out, so that β and beta are the same."""
    return "".join(GREEK.get(letter, letter) for letter in name)


def tex_name(name: str) -> str:
    r"""A name in TeX's mathematics, as both LaTeX and Matplotlib read it. Nothing in the name can act as a command.

    >>> print(*map(tex_name, ["beta1", "eta_C", "I[high, 2]", "art_year", "prevalence"]))
    \beta_{1} \eta_{C} I_{\mathrm{high},2} \mathrm{art\_year} \mathrm{prevalence}
    """
    whole, indices = split(name) if re.fullmatch(r"[^\[\]]+\[[^\[\]]+\]", name) else (name, ())
    whole = spelled(whole)
    head = _HEAD.match(whole)
    if head and re.fullmatch(r"[\w.]*", whole):
        symbol = _word(head[0])
        below = [part for part in re.split(r"[_.]", whole[head.end() :]) if part]
    else:
        symbol = upright(whole)
        below = []
    below += indices
    return f"{symbol}_{{{','.join(map(_word, below))}}}" if below else symbol


def tex_names(names: Iterable[str]) -> dict[str, str]:
    """`tex_name` of each. Those that would look alike, as beta1 and beta_1 do, are printed as they are written."""
    printed = {name: tex_name(name) for name in names}
    uses = Counter(printed.values())
    return {name: tex if uses[tex] == 1 else upright(name) for name, tex in printed.items()}


def _word(word: str) -> str:
    word = spelled(word)
    if word in _COMMANDS:
        return f"\\{word}"
    return word if re.fullmatch(r"[A-Za-z]|[0-9]+", word) else upright(word)


def upright(word: str) -> str:
    """Signs that TeX would act on, and has no plain command for, are shown as a question mark."""
    signs = {"_": r"\_", " ": r"\ ", "%": r"\%", "#": r"\#", "$": r"\$", "-": r"\text{-}"}

    def shown(letter: str) -> str:
        if letter.isalnum() or letter in ".,+<>=()[]/":
            return letter if letter.isascii() else f"\\text{{{letter}}}"
        return signs.get(letter, "?")

    return f"\\mathrm{{{''.join(map(shown, word))}}}"
