"""Flows of one form are evaluated as one array. That changes no value, and keeps the compiled program short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import poisson
from support import assert_close, model_of

import hivjax as hj

GROUPS = 6
ORDER = np.array([4, 0, 0, 5, 2, 1])
MATRIX = np.arange(GROUPS**2).reshape(GROUPS, GROUPS) % 5 / 7
# Each takes two arrays over the groups and the parameters, and gives one.
OPERATIONS = [
    lambda a, b, p: a + 2 * b,
    lambda a, b, p: p.k * p.weights * (1 - p.k) * p.k * a * p.k * b * (1e-200 * a) * (1e200 * b),
    lambda a, b, p: jnp.where((jnp.arange(GROUPS) > 0) & (jnp.arange(GROUPS) < 4), 1.0 - a, b),
    lambda a, b, p: p.k * (a - b) - p.k * a / 3,
    lambda a, b, p: a * b * a * p.weights,
    lambda a, b, p: a / (1 + b**2) / p.k,
    lambda a, b, p: a * b.sum() - b.mean(),
    lambda a, b, p: jnp.stack([a, b, a * b], axis=1)[:, 1:] @ np.array([0.5, -1]),
    lambda a, b, p: MATRIX @ a + b @ (p.k * MATRIX),
    lambda a, b, p: (jnp.outer(a, b) * MATRIX).sum(0),
    lambda a, b, p: a[ORDER] - b[::-1],
    lambda a, b, p: jnp.asarray(a).at[ORDER].add(b).at[2].set(p.k),
    lambda a, b, p: jnp.pad(a, (2, 0))[:-2] + jnp.roll(b, 1),
    lambda a, b, p: jnp.concatenate([a[::2], jnp.exp(-(b[3:] ** 2))]),
    lambda a, b, p: jnp.where(ORDER > 1, a, jnp.sin(b)) + jnp.where(p.weights > 1, b, 0),
    lambda a, b, p: jnp.cumsum(a) * jax.nn.softmax(b),
    lambda a, b, p: a.reshape(2, 3).T.ravel() * jnp.arange(GROUPS) + b[0],
    lambda a, b, p: jnp.stack([a[i] * b[i - 1] + i for i in range(GROUPS)]),
]


class Plain(dict):
    __getattr__ = dict.__getitem__


@settings(max_examples=12)
@given(st.permutations(range(len(OPERATIONS))), st.integers(0, 99), st.booleans())
def test_one_step_of_any_array_arithmetic_is_what_jax_gives(order, seed, weights_vary):
    random = np.random.default_rng(seed)
    inputs = random.integers(0, 1000, (8, 2))

    def rate(y, p):
        arrays = [y.x, y.z]
        for operation, (first, second) in zip(order, inputs):
            result = OPERATIONS[operation](arrays[first % len(arrays)], arrays[second % len(arrays)], p)
            arrays.append(jnp.tanh(result) if first % 3 == 0 else result / 4)
        return sum(arrays[2:])

    start = Plain(x=random.uniform(0, 1, GROUPS), z=random.uniform(0, 1, GROUPS))
    weights = (
        random.uniform(0.5, 1.5, (3, GROUPS)) if weights_vary else np.tile(random.uniform(0.5, 1.5, GROUPS), (3, 1))
    )
    k = np.array([0.5, 1.0, 1.5])
    model = hj.Model(
        lambda t, y, p: {"change": hj.Flow("z", "x", rate(y, p))},
        initial=start,
        parameters={"k": 1.0, "weights": weights[0]},
        signed=True,
        discrete=1,
    )
    found = hj.simulate(model, {"k": k, "weights": weights if weights_vary else weights[0]}, [1])["x"][:, 0]
    expected = jax.jit(jax.vmap(lambda k, w: start.x + rate(start, Plain(k=k, weights=w))))(k, weights)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


def chain(stages):
    """Everyone moves on at the rate k, and dies into D at a rate that their stage's own parameter sets."""
    lines = ["[initial]", *(f"X{i} = {int(i == 0)}" for i in range(stages)), "D = 0", "[parameters]", "k = 2"]
    lines += [*(f"m{i} = 0.1" for i in range(stages)), "[flows]"]
    lines += [f'on{i} = {{ from = "X{i}", to = "X{i + 1}", rate = "k * X{i}" }}' for i in range(stages - 1)]
    lines += [f'off{i} = {{ from = "X{i}", to = "D", rate = "m{i} * X{i}" }}' for i in range(stages)]
    return model_of("\n".join(lines))


def test_a_long_chain_and_its_derivative_follow_poissons_law():
    k = np.array([1.0, 2.0, 3.0])
    model = chain(60)
    solution = hj.simulate(model, {"k": k}, [4], outputs=["X7", "D", "on7"], rtol=1e-8)
    exact = poisson.pmf(7, 4 * k) * np.exp(-0.4)
    assert_close(solution["X7"][:, 0], exact, 1e-7)
    assert_close(solution["on7"][:, 0], k * exact, 1e-7)
    assert_close(solution["D"][:, 0], np.full(3, 1 - np.exp(-0.4)), 1e-7)
    slope = jax.grad(lambda k: hj.simulate(model, {"k": k}, [4], dt=0.02)["X7"].sum())(k)
    assert_close(slope, exact * (7 / k - 4), 1e-6)


def test_the_compiled_step_does_not_grow_with_the_number_of_flows():
    def step_length(stages):
        model = chain(stages)
        text = jax.jit(lambda k: hj.simulate(model, {"k": k}, [1], dt=0.5)["D"]).lower(1.0).as_text()
        return text.count("stablehlo.multiply")

    assert step_length(200) < 2 * step_length(20)


def test_an_infinity_that_a_flow_guards_against_reaches_no_other_compartment():
    rates = np.array([[-1.0, 0, 0, 0], [1, -2, 0, 0], [0, 2, -1, 0], [0, 0, 0, 0]])

    def flows(t, y, p):
        share = y.x / y.x  # of the last group, which is empty, it is NaN
        return {"move": hj.Flow(None, "x", rates @ y.x * jnp.where(np.arange(4) < 3, share**0, 0) * p.k)}

    model = hj.Model(flows, initial={"x": [1.0, 1, 1, 0]}, parameters={"k": 1.0})
    found = hj.simulate(model, {"k": [1.0, 2.0]}, [1], rtol=1e-9)["x"][:, 0]
    assert found == pytest.approx(np.array([expm(k * rates) @ [1, 1, 1, 0] for k in (1, 2)]), abs=1e-8)
