"""The regions of a Spectrum PJNZ file, each as the `epp` model with its own inputs, and the data to fit it to."""

import math
import os
from dataclasses import dataclass
from functools import cache

import numpy as np

from hivjax.calibrate.observing.observations import Observed
from hivjax.catalogue import epp, load_model
from hivjax.catalogue.epp_transmission import SPAN, WALK_START, RHybrid
from hivjax.data.series import Series
from hivjax.model.coefficients.forms import Table
from hivjax.model.model import Default, Model
from hivjax.spectrum.reading.pjnz import ProjectionSet, Treatment, Workset, read_workset

# The CD4 count below which each stage lies; 999 stands for everyone. A threshold in between admits part of a stage.
_STAGE_CEILINGS = (999, 500, 350, 250, 200, 100, 50, 0)
_YEAR_END = 1 - epp.STEP  # the number on ART follows its target one step behind, so it is met on 31 December
_SHARING_YEAR = 2010
_CLINIC_LIKELIHOOD = "split_sites"  # the official program's; R's is "sites"


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """One region of a PJNZ file. `hj.fit(region.model, region.data)` fits it.

    Attributes:
        model: `epp` with the region's population, ART programme and natural history, and with EPP's priors.
        data: those of `surveys`, `clinics` and `census` that have values, each with its likelihood. That of the clinics
            is "split_sites", which gives a clinic's routine testing a random effect of its own.
        surveys, clinics, census: prevalence in percent at mid-years, in household surveys, at antenatal clinics, and
            in the routine testing of the whole region.
        stored: the file's own fit, by output: median prevalence and incidence, and the counts of its best curve.
        last_year: of the file's inputs. After it they stay as they were.
        notes: what the file has that is not used, and what had to be assumed.
    """

    name: str
    country: str
    model: Model
    surveys: Series
    clinics: Series
    census: Series
    stored: dict[str, Series]
    last_year: int
    notes: tuple[str, ...]

    @property
    def data(self) -> dict[str, Observed]:
        every = {
            "prevalence_percent": Observed(self.surveys, likelihood="probit"),
            "anc_prevalence_percent": Observed(self.clinics, likelihood=_CLINIC_LIKELIHOOD),
            "census_prevalence_percent": Observed(self.census, likelihood="census"),
        }
        return {output: observed for output, observed in every.items() if len(observed.series)}

    def __repr__(self) -> str:
        sites = len(set(self.clinics.details["site"]))
        return (
            f"Region({self.name}: {len(self.surveys)} surveys, {len(self.clinics)} values from {sites} clinics, "
            f"{len(self.census)} years of routine testing)"
        )


def read_pjnz(path: str | os.PathLike[str]) -> dict[str, Region]:
    """The regions of a Spectrum file with a generalised epidemic, by name. The file is read as plain data.

    Args:
        path: the PJNZ file.

    >>> from importlib.resources import files
    >>> hj.read_pjnz(files("hivjax.data") / "example.PJNZ")["Coast"]
    Region(Coast: 3 surveys, 40 values from 4 clinics, 5 years of routine testing)
    """
    workset = read_workset(path)
    shares, notes = _art_shares(workset)
    return {
        region.name: Region(
            name=region.name,
            country=workset.country,
            model=_starting_in(workset.years[0] + 0.5).replace(_inputs(workset, region, share)),
            surveys=region.surveys,
            clinics=region.clinics,
            census=region.census,
            stored=region.stored,
            last_year=int(workset.years[-1]),
            notes=(*workset.notes, *notes, *region.notes),
        )
        for region, share in zip(workset.regions, shares)
    }


def art_numbers(region: Region) -> Series:
    """The region's share of the file's ART numbers, for ages 15-49 at mid-years. Years with a percentage have none."""
    numbers, shares = (np.asarray(region.model.parameters[f"art_{kind}.values"].value) for kind in ("target", "share"))
    at_year_ends = np.where(shares > 0, np.nan, numbers)
    at_mid_years = (at_year_ends[:-1] + at_year_ends[1:]) / 2
    return Series(region.last_year + 0.5 - np.arange(len(at_mid_years))[::-1], at_mid_years)


@cache
def _starting_in(start: float) -> Model:
    usual = load_model("epp")
    return usual if start == usual.start else epp.build(float(start))


def _art_shares(workset: Workset) -> tuple[np.ndarray, list[str]]:
    """A file has one ART series. It is divided by population times prevalence, as a measure of need."""
    regions = workset.regions
    notes: list[str] = []
    if len(regions) == 1:
        return np.ones(1), notes
    measured = [region.surveys for region in regions]
    if not all(measured):
        measured = [region.clinics for region in regions]
        basis = "their clinics' mean prevalence" if all(measured) else "population alone"
        notes.append(f"Not every region has a survey, so ART numbers are divided between them by {basis}.")
    needs = np.array([np.interp(_SHARING_YEAR, workset.years, region.population) for region in regions])
    if all(measured):
        needs *= [series.value.mean() for series in measured]
    return needs / needs.sum(), notes


def _inputs(workset: Workset, region: ProjectionSet, art_share: float) -> dict[str, Default]:
    times = workset.years + 0.5
    last = max(series.t.max(initial=WALK_START) for series in (region.surveys, region.clinics, region.census))
    return {
        "r": RHybrid(spans=max(math.ceil((last - WALK_START) / SPAN), 1)),
        "seed_time": region.seed_year + 0.5,
        "initial_population": region.population[0],
        "entrants": Table(times, region.entrants),
        "migrants": Table(times, region.migrants),
        "exit_rate": Table(times, region.leavers / region.population),
        "mortality": _other_mortality(times, region),
        "anc_ratio": Table(times, workset.anc_ratio),
        **_programme(workset.treatment, art_share),
        **workset.natural_history,
    }


def _other_mortality(times: np.ndarray, region: ProjectionSet) -> Table:
    """What is left over when entrants, leavers and migrants are set against each year's growth, which jumps."""
    gain = region.entrants - region.leavers + region.migrants
    growth = np.diff(region.population)
    ends = [(gain[part] - growth) / region.population[part] for part in (slice(-1), slice(1, None))]
    return Table(np.repeat(times, 2)[1:-1], np.column_stack(ends).ravel())


def _programme(art: Treatment, share: float) -> dict[str, Default]:
    year_ends = np.append(art.years[0] - 1, art.years) + _YEAR_END
    numbers = np.where(art.is_percent, 0, share * art.reported * (1 - art.share_over_50))
    stages = np.interp(-art.cd4_threshold, np.negative(_STAGE_CEILINGS), np.arange(1, len(_STAGE_CEILINGS) + 1))
    first_years = np.unique([art.years[0], *(year for year, _ in art.special_groups)])
    special = [min(sum(size for year, size in art.special_groups if year <= now), 1) for now in first_years]
    return {
        "art_target": Table(year_ends, np.append(0, numbers)),
        "art_share": Table(year_ends, np.append(0, art.is_percent * art.reported / 100)),
        "first_eligible_stage": _stairs(art.years, stages, stages[0]),
        "special_eligible": _stairs(first_years + 0.5, np.array(special), 0.0),
    }


def _stairs(times: np.ndarray, values: np.ndarray, before: float) -> Table | float:
    """Each value from its time on."""
    earlier = np.append(before, values[:-1])
    changes = values != earlier
    if not changes.any():
        return float(before)
    return Table(np.repeat(times[changes], 2), np.column_stack([earlier, values])[changes].ravel())
