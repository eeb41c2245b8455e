"""Programs and files that were made with release 0.1.0 keep working. Its record in `release_0_1_0` never changes."""

import json

import jax
import numpy as np
import pytest
from release_0_1_0 import record

PROMISED = json.loads((record.HERE / "promised.json").read_text())


def test_every_call_that_worked_still_binds_and_means_the_same():
    present = record.public_names()
    for name, old in PROMISED["names"].items():
        new = present[name]
        by_position = [argument[0] for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert [argument[0] for argument in new if argument[1] != "KEYWORD_ONLY"][: len(by_position)] == by_position, (
            name
        )
        defaults = {argument: default for argument, _, default in new}
        for argument, _, default in old:
            assert default in ("required", defaults.pop(argument)), (name, argument)
        assert "required" not in defaults.values(), name


def test_every_flag_is_still_there():
    present = record.flags()
    for command, flags in PROMISED["flags"].items():
        assert set(flags) <= set(present[command]), command


@pytest.mark.parametrize("command", PROMISED["json"])
def test_every_json_key_is_still_there(command):
    assert set(PROMISED["json"][command]) <= set(record.json_keys(command))


@pytest.mark.parametrize("result", ["simulated", "reopened"])
def test_a_model_file_and_a_saved_fit_give_the_same_numbers(result):
    found = getattr(record, result)()
    assert jax.tree.structure(found) == jax.tree.structure(PROMISED[result])
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(PROMISED[result]), rtol=1e-7)
