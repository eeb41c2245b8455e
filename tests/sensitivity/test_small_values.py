"""Indices of quantities that have fallen far below their peak."""

import numpy as np
import pytest
from support import model_of

import hivjax as hj

DECAY = model_of('[initial]\ny = 1\n[parameters]\nk = 1\nj = 1\n[equations]\ny = "-(k + 0.01 * j) * y"')


def test_an_elasticity_far_below_the_peak():
    assert hj.elasticities(DECAY, "final:y", times=[100])["k"] == pytest.approx(-100, rel=1e-5)


def test_ranks_far_below_the_peak():
    ranges = {"k": (1, 1.01), "j": (0, 1)}
    late, early = (hj.prcc(DECAY, "final:y", ranges, 64, times=[t])["prcc"] for t in (200, 1))
    assert late == pytest.approx(early)  # the order of the members is the same at all times


def test_a_power_of_an_empty_compartment():
    model = model_of('[initial]\nx = 0\ny = 0\n[parameters]\na = 2\n[equations]\nx = "a"\ny = "x^0.7"')
    assert hj.elasticities(model, "final:y", times=[1], rtol=1e-8)["a"] == pytest.approx(0.7, rel=1e-4)
    assert np.isfinite(hj.derivatives(model, "final:y", times=[1])["a"])
