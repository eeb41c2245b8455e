"""What a user's file holds: a table, or a Spectrum file."""

import shlex
from pathlib import Path

from hivjax.data.contents import Contents
from hivjax.data.series import Series
from hivjax.data.times import weeks
from hivjax.data.times.dates import END
from hivjax.errors import DataError
from hivjax.spectrum.reading.archive import Archive
from hivjax.spectrum.reading.dp import AgeSexFile, read_age_sex
from hivjax.spectrum.reading.pjnz import ProjectionSet, Workset, regions_named, workset_in

_MOST_SHOWN = 20  # names of a list; --json has them all
_TIME_READINGS = {
    None: "the model's own time",
    "calendar": "decimal years of the calendar",
    "calendar months": "decimal years of the calendar, with each month a twelfth",
}


def _some(names: list[str]) -> str:
    more = f"; and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return "; ".join(name or '""' for name in names[:_MOST_SHOWN]) + more


def table_text(table: Contents) -> str:
    source = "across" if table.time_column is None else f"in {table.time_column!r}"
    lines = [table.table, f"Times ({len(table.times)}, {source}): {table.times[0]:.7g} to {table.times[-1]:.7g}"]
    lines.append(f"They are read as {_TIME_READINGS.get(table.time_unit, f'{table.time_unit} elapsed')}.")
    if table.calendar in weeks.NAMES:
        lines.append(f"Its weeks are {weeks.NAMES[table.calendar]}.")
    if table.dated == END:
        lines.append("A count is taken to end at its time, with that day included. A level stays at its time.")
    if table.locations:
        lines.append(f"Locations ({len(table.locations)}, in {table.location_column!r}): {_some(table.locations)}")
    for heading, choices in table.choices.items():
        lines.append(f"Rows differ in {heading!r} ({len(choices)}; choose with --where): {_some(choices)}")
    if table.roles:
        width = max(map(len, table.roles))
        lines += ["", "Headings:", *(f"  {heading:{width}}  {role}" for heading, role in table.roles.items())]
    if table.unused:
        lines.append(f"Not used: {_some(table.unused)}")
    for column in table.columns:
        unit = f" in {column.unit}" if column.unit else ""
        lines += ["", f"Column {column.name!r}: {column.values} values{unit}{', with bounds' * column.has_bounds}"]
        if column.problem:
            lines.append(f"  {column.problem}")
        elif column.first_values:
            options = ["--column", column.name, *(["--location", column.location] if column.location else [])]
            for heading, text in (column.where or {}).items():
                options += ["--where", f"{heading}={text}"]
            lines += [f"  {shlex.join(options)}", f"  {'; '.join(column.first_values)}"]
            if column.censored or column.doses:
                lines.append(f"  Censored values in that series: {column.censored}. Doses: {column.doses}.")
    return "\n".join(lines)


def pjnz_contents(path: Path, location: str | None) -> tuple[str, dict[str, object]]:
    """As text and as a record. A file needs only one of its two parts."""
    archive = Archive(path)
    try:
        text, record = _age_sex_part(read_age_sex(archive))
    except DataError as error:
        text, record = f"By age and sex: {error}", None
    if record is not None and location is None and not archive.members(".xml"):
        return f"{text}\nThe file has no EPP part, and so no regions or clinics.", {"regions": [], "age_sex": record}
    workset = workset_in(archive)
    parts = [_heading(workset), *map(_described, _regions(workset, location)), text]
    return "\n\n".join(parts), {**_epp_record(workset, location), "age_sex": record}


def _age_sex_part(file: AgeSexFile) -> tuple[str, dict[str, object] | None]:
    surveys = ", ".join(dict.fromkeys(row.survey for row in file.surveys)) or "none"
    lines = [
        f"By age and sex: {file.years[0]} to {file.years[-1]}, saved by Spectrum {file.version.text}",
        f"  Surveys by age and sex: {surveys}",
        *(f"  {doubt}" for doubt in file.doubts),
    ]
    rows = [row._asdict() for row in file.surveys]
    return "\n".join(lines), {
        "version": file.version.text,
        "years": file.years[[0, -1]],
        "surveys": rows,
        "notes": file.doubts,
    }


def _epp_record(workset: Workset, location: str | None) -> dict[str, object]:
    return {
        "country": workset.country,
        "version": workset.version,
        "years": workset.years[[0, -1]],
        "regions": list(map(_record, _regions(workset, location))),
        "notes": workset.notes,
    }


def _regions(workset: Workset, location: str | None) -> list[ProjectionSet]:
    names = regions_named(location, [region.name for region in workset.regions])
    return [region for region in workset.regions if region.name in names]


def _rows(series: Series) -> list[dict[str, object]]:
    columns = {"time": series.t, "value": series.value, **series.details}
    return [dict(zip(columns, row)) for row in zip(*(column.tolist() for column in columns.values()))]


def _record(region: ProjectionSet) -> dict[str, object]:
    data = {kind: _rows(getattr(region, kind)) for kind in ("surveys", "clinics", "census")}
    return {"location": region.name, **data, "stored": list(region.stored), "notes": region.notes}


def _heading(workset: Workset) -> str:
    shares = ", ".join(f"{year:.0f}" for year in workset.treatment.years[workset.treatment.is_percent.astype(bool)])
    return "\n".join([
        f"{workset.country or 'An unnamed country'}: a generalised epidemic, saved by EPP {workset.version or '?'}",
        f"Population and ART inputs: {workset.years[0]:.0f} to {workset.years[-1]:.0f}",
        *[f"ART is a percentage of the eligible (art_share, not art_target) in {shares}"] * bool(shares),
        f"Regions ({len(workset.regions)}): {'; '.join(region.name for region in workset.regions)}",
        *workset.notes,
    ])  # fmt: skip


def _span(series: Series) -> str:
    return f"{len(series)} values, {int(series.t[0])} to {int(series.t[-1])}" if len(series) else "none"


def _described(region: ProjectionSet) -> str:
    surveys = [
        f"    {row['site']}: {row['value']:.4g}% in {int(time)}, standard error {row['standard_error']:.2g}"
        for time, row in zip(region.surveys.t, _rows(region.surveys))
    ]
    clinics = region.clinics.details
    from_sites = f", from {len(set(clinics['site']))} sites; {clinics['routine'].sum()} are of routine testing"
    return "\n".join([
        region.name,
        f"  Household surveys: {_span(region.surveys)}",
        *surveys,
        f"  Antenatal clinics: {_span(region.clinics)}{from_sites if len(region.clinics) else ''}",
        f"  Routine testing in the whole region: {_span(region.census)}",
        f"  The file's own fit: {', '.join(region.stored) or 'none'}",
        *(f"  {note}" for note in region.notes),
    ])  # fmt: skip
