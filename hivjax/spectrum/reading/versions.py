"""The rules of the age-sex model that changed between versions of Spectrum."""

import re
from typing import NamedTuple

from hivjax.spectrum.reading.java_xml import LayoutError

OLDEST = 5.63  # of the versions that were tested
NEWEST = 6.44


class _Turn(NamedTuple):
    """When a rule changed. Between the versions that are known to lie on each side, `since` is an assumption."""

    last_before: float
    since: float
    first_after: float
    rule: str


_SCALED_MORTALITY = 5.73  # the first version with that rule, as for the next
_CALENDAR_YEARS = 6.2
_USUAL_PANEL = _Turn(5.756, 5.8, 5.87, "how the band 70-74 is split into single ages")
_STEPWISE_INFECTION = _Turn(5.87, 6.0, 6.13, "whether infections are added in every step")
_RECOVERY = _Turn(5.87, 6.0, 6.13, "whether dropouts from ART regain a CD4 stage")


class Version(NamedTuple):
    """Versions compare as decimals, so 6.19 is before 6.2."""

    text: str
    number: float

    @classmethod
    def of(cls, text: str) -> "Version":
        if not (leading := re.match(r"\d+([.,]\d+)?", text)):
            raise LayoutError(f"its version is {text[:20]!r}, which is not a number")
        return cls(text[:20], float(leading[0].replace(",", ".")))

    @property
    def scales_mortality(self) -> bool:
        return self.number >= _SCALED_MORTALITY

    @property
    def has_middle_panel_to_74(self) -> bool:
        return self.number < _USUAL_PANEL.since

    @property
    def infects_at_year_end(self) -> bool:
        return self.number < _STEPWISE_INFECTION.since

    @property
    def dropouts_recover(self) -> bool:
        return self.number >= _RECOVERY.since

    @property
    def has_calendar_years(self) -> bool:
        return self.number >= _CALENDAR_YEARS

    def doubts(self) -> list[str]:
        if not OLDEST <= self.number <= NEWEST:
            return [
                f"Spectrum {self.text} may have other rules than the versions that were tested, {OLDEST} to {NEWEST}."
            ]
        turns = (_USUAL_PANEL, _STEPWISE_INFECTION, _RECOVERY)
        return [
            f"For Spectrum {self.text} it is not known {turn.rule}. It is run like "
            f"{turn.first_after if self.number >= turn.since else turn.last_before}."
            for turn in turns
            if turn.last_before < self.number < turn.first_after
        ]
