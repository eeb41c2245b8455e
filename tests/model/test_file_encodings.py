"""Model files that were not saved as UTF-8."""

import pytest

import hivjax as hj
from hivjax.errors import ModelError

DECAY = '[initial]\nS = 1\n[parameters]\n{} = 0.5\n[equations]\nS = "-{} * S"\n'


def load(tmp_path, text, encoding):
    (tmp_path / "model.toml").write_bytes(text.encode(encoding, "replace"))
    return hj.load_model(tmp_path / "model.toml")


@pytest.mark.parametrize("encoding", ["cp1253", "iso8859-7", "gbk", "cp932", "cp949", "cp950"])
@pytest.mark.parametrize(("declared", "used"), [("beta", "β"), ("μ_1", "μ_1")])
def test_greek_letters_in_a_legacy_code_page(tmp_path, encoding, declared, used):
    assert list(load(tmp_path, DECAY.format(declared, used), encoding).parameters) == [declared]


@pytest.mark.parametrize(("written", "read"), [("décès", "décès"), ("µ", "μ")])
def test_western_names_are_not_taken_for_greek(tmp_path, written, read):
    assert list(load(tmp_path, "# modèle à part\n" + DECAY.format(written, written), "cp1252").parameters) == [read]


@pytest.mark.parametrize("encoding", ["cp1252", "cp737"])
def test_letters_that_cannot_be_recovered_are_blamed_on_the_encoding(tmp_path, encoding):
    with pytest.raises(ModelError, match="encoding"):
        load(tmp_path, DECAY.format("beta", "β"), encoding)
