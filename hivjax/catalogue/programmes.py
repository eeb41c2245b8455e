"""Testing, ART, retention and PrEP as programmes with costs. The model itself is the file `programmes.toml`."""

from hivjax.catalogue.entry import Entry, from_file
from hivjax.model.parts import Theory

ENTRY = Entry("programmes", from_file("programmes.toml"), {"default": {}}, Theory(), horizon=50.0)
