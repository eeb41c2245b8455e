"""hivjax fit FILE.PJNZ"""

from pathlib import Path
from typing import TYPE_CHECKING

from hivjax.cli import options as o
from hivjax.cli.session import progress_bar
from hivjax.errors import InputError

if TYPE_CHECKING:
    from hivjax.report.page import Report

_BY_AGE = ("free", "starts", "seed", "set", "start", "bounds", "priors")
_FOR_15_TO_49 = (*_BY_AGE, "location", "dt", "method")


def fit_spectrum(
    report: "Report", path: str, data_file: Path | None, given: dict[str, object], until: str | None, by_age: bool
) -> None:
    """`given` has the command's other options, by their keys in a fit file."""
    from hivjax.report.findings.spectrum.fits_by_age import describe_fit_by_age
    from hivjax.report.findings.spectrum.national import describe_national
    from hivjax.spectrum.by_age.fitting import estimated_by_age
    from hivjax.spectrum.by_age.source import Source
    from hivjax.spectrum.national import estimated
    from hivjax.spectrum.reading.archive import Archive

    refused = [f"--{key}" for key in given if key not in _FOR_15_TO_49] + ([] if data_file is None else ["data file"])
    if refused:
        raise InputError(f"A PJNZ file holds its own model and data, so it takes no {' or '.join(refused)}.")
    if by_age and (refused := [f"--{key}" for key in given if key not in _BY_AGE]):
        raise InputError(
            f"--by-age fits the whole file by Spectrum's own steps, so it takes no {' or '.join(refused)}."
        )
    options = {"params" if key == "set" else key: value for key, value in given.items() if key != "location"}
    last_year = None if until is None else o.number("--until", until)
    if by_age:
        with progress_bar("Reading"):
            source = Source(Archive(path))
        describe_fit_by_age(report, estimated_by_age(source, last_year, options, progress_bar))
    else:
        location = str(given["location"]) if "location" in given else None
        describe_national(report, estimated(path, location, last_year, options, progress_bar))
