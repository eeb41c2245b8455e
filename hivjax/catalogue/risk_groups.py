"""Two sexes and three risk groups, with ART and PrEP. The model itself is the file `risk_groups.toml`."""

from hivjax.catalogue.entry import Entry, from_file
from hivjax.model.parts import Theory

PRESETS = {"baseline": {}, "no_programme": {"diagnosis": 0.0, "prep_uptake": 0.0}}

ENTRY = Entry("risk_groups", from_file("risk_groups.toml"), PRESETS, Theory(), horizon=50.0)
