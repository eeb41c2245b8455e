"""Two sexes and three risk groups, with ART and PrEP. The model itself is the file `risk_groups.toml`."""

from importlib import resources

from hivjax.catalogue.entry import Entry
from hivjax.model.files.reader import parse_model
from hivjax.model.model import Model
from hivjax.model.parts import Theory


def build() -> Model:
    return parse_model((resources.files(__package__) / "risk_groups.toml").read_text("utf-8"), "risk_groups.toml")


ENTRY = Entry(
    "risk_groups", build, {"baseline": {}, "no_programme": {"diagnosis": 0.0, "prep_uptake": 0.0}}, Theory(), 50.0
)
