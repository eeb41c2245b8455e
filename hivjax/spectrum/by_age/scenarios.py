"""Where a scenario does less, or other, than its changes suggest."""

from collections.abc import Iterator

import numpy as np

from hivjax.model.changes.declaring import changes_in
from hivjax.model.model import Params
from hivjax.spectrum.by_age.source import Source
from hivjax.spectrum.by_age.tables import ByBand, changed_years

_UNMET = 0.95  # of a target. A count that is met differs from it only by the year's migrants


def notes_of_scenario(source: Source, scenario: Params, baseline: ByBand, changed: ByBand) -> Iterator[str]:
    years = source.file.years[0] + np.arange(1, len(baseline["on_art"]))
    inputs = np.minimum(np.arange(len(years)), len(source.calendar.input_years) - 1)  # later years take the last

    def is_changed(name: str) -> np.ndarray:
        since = min((np.min(change.at) for change in changes_in(scenario[name])), default=-np.inf)
        return source.calendar.end_of(years) > since

    if not changed_years(baseline, changed).any():
        yield "The scenario changes no count."
    scales_dropout = "dropout" in scenario and "dropout_rate" not in scenario
    if scales_dropout and not source.values["dropout_rate"][inputs][is_changed("dropout")].any():
        yield "The file has no dropout in those years, so a factor for it does nothing. Set `dropout_rate`."
    if "art" not in scenario:
        return
    counts = source.values["art_count"].sum(1)[inputs]
    lowest_target = np.minimum(counts, np.append(0, counts[:-1]))  # a year may end between two counts
    on_art = baseline["on_art"][1:].sum((1, 2))
    if (unmet := np.flatnonzero(is_changed("art") & (on_art < _UNMET * lowest_target))).size:
        yield (
            f"In {years[unmet[0]]} the file wants {counts[unmet[0]]:,.0f} on ART, but has only enough eligible people "
            f"for {on_art[unmet[0]]:,.0f}. `art` scales the target, so the number on ART changes by less."
        )
    if any(change.until is not None for change in changes_in(scenario["art"])):
        yield (
            "Those who return to ART count as new patients, with the high mortality of its first six months. So the "
            "deaths of a brief interruption are likely to be overstated, and hardly depend on its length."
        )
