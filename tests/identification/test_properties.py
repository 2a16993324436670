"""What must hold of the linear and the nonlinear model, for any plant."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import ddeepc
from ddeepc.identification.linear import Arimax, Linear
from ddeepc.identification.regression import Increments, Path, Regression, Whitened
from ddeepc.identification.state_space import StateSpace

seeds = st.integers(0, 10_000)


def random_linear(rng, m=2, p=2):
    outputs = []
    for _ in range(p):
        order = rng.integers(1, 5)
        poles = np.r_[rng.choice([0.9, 1.0, 1.03]), rng.uniform(0, 0.95, order - 1)]
        b = np.array(
            [np.roll(np.r_[0, rng.normal(size=order), [0] * 6], k) for k in rng.integers(7, size=m)]
        )
        outputs.append(Arimax(np.poly(poles), b, np.poly(rng.uniform(-0.5, 0.9, order + 1)), 0.0))
    return Linear(tuple(outputs))


def random_state_space(rng, n=4, m=2, p=2, units=3):
    shapes = (n + m + 1 + units + p, n), (n + m + 1, units), (p + m + 1, n)
    return StateSpace(*(rng.normal(0, 0.25, shape) for shape in shapes))


def held(rng, rows, columns):
    return rng.uniform(-1, 1, (rows // 10, columns)).repeat(10, axis=0)


@given(seeds)
def test_both_state_space_forms_give_the_outputs_of_the_polynomials(seed):
    rng = np.random.default_rng(seed)
    model, u, e = random_linear(rng), rng.normal(size=(40, 2)), rng.normal(size=(40, 2))
    y = np.transpose(
        [
            sum(lfilter(row, a, column) for row, column in zip(b, u.T, strict=True))
            + lfilter(c, a, own).cumsum()
            for (a, b, c, _), own in zip(model.outputs, e.T, strict=True)
        ]
    )
    transition, driven, by_innovation, _ = model.in_increments()
    x, size = np.zeros(len(transition)), np.abs(y).max()
    for row, move, innovation in zip(y, np.diff(u, axis=0, prepend=0), e, strict=True):
        np.testing.assert_allclose(x[:2] + innovation, row, atol=1e-7 * size)
        x = transition @ x + driven @ move + by_innovation @ innovation
    level, small = model.state_space(np.ones(2)), 1e-3 / size
    states = level.run(np.zeros((1, level.sizes[0])), small * u[None], y[None, :0])[0][0]
    forced = sum(
        np.diff(u[:, i], prepend=0)[k] * np.pad(model.steps(40)[: 40 - k, :, i], [(k, 0), (0, 0)])
        for k, i in np.ndindex(40, 2)
    )
    np.testing.assert_allclose(states[:, :2] / small, forced, atol=1e-7 * size)


@given(seeds, st.booleans())
def test_the_sensitivities_are_the_derivatives_of_the_simulation(seed, corrected):
    rng = np.random.default_rng(seed)
    model, first, u = random_state_space(rng), rng.normal(size=(2, 4)), rng.normal(size=(2, 12, 2))
    y, weight = rng.normal(size=(2, 12 * corrected, 2)), rng.uniform(size=(2, 12, 2))
    jacobian = model.run(first, u, y, weight, len(model.outer))[1]
    moves = [1e-6 * rng.normal(size=shape) for shape in (4, model.outer.shape, model.inner.shape)]
    other = model._replace(outer=model.outer + moves[1], inner=model.inner + moves[2])
    change = (other.run(first + moves[0], u, y)[0] - model.run(first, u, y)[0])[..., :2] * weight
    expected = jacobian @ np.concatenate([move.ravel() for move in moves])
    np.testing.assert_allclose(change.reshape(2, -1), expected, atol=1e-3 * np.abs(expected).max())


@given(seeds)
def test_dead_time_and_other_scales_change_a_simulation_as_they_should(seed):
    rng = np.random.default_rng(seed)
    model, times, u = random_state_space(rng), rng.integers(4, size=2), rng.normal(size=(1, 20, 2))
    y, maps = rng.normal(size=(1, 8, 2)), rng.uniform(0.5, 2, (2, 2, 2))

    def outputs(model, u, y):
        return model.run(model.guess(u[:, 0], y[:, 0]), u, y)[0][..., :2]

    late = u[:, (np.arange(20)[:, None] - times).clip(0), [0, 1]]
    np.testing.assert_allclose(outputs(model.delayed(times), u, y), outputs(model, late, y))
    (u_times, u_plus), (y_times, y_plus) = maps
    found = outputs(model.rescaled(*maps), (u - u_plus) / u_times, (y - y_plus) / y_times)
    np.testing.assert_allclose(found * y_times + y_plus, outputs(model, u, y), atol=1e-9)


@given(seeds)
def test_the_slope_of_the_charge_for_the_starts_is_its_derivative(seed):
    rng = np.random.default_rng(seed)
    data = Increments(ddeepc.Log(*rng.normal(size=(2, 200)), starts=(0, 60, 130)))
    c, move = np.poly(rng.uniform(-0.5, 0.95, 3)), 1e-7 * np.array([0, 1, 0, 0])
    before, after = (Whitened(data, 0, each, np.ones(1)) for each in (c, c + move))
    assert (after.volume - before.volume) / 1e-7 == pytest.approx(
        before.volume_slope()[0], rel=0.01, abs=0.01
    )


def test_the_regression_recovers_exact_polynomials_whatever_each_experiment_starts_from():
    rng, (a, b) = np.random.default_rng(0), (np.poly([0.9, 0.6]), [0, 0, 0, 0.03, 0.01])
    u = held(rng, 900, 1).reshape(3, 300)
    y = lfilter(b, a, u) + rng.normal(size=(3, 1)) + rng.normal(size=(3, 1)) * 0.9 ** np.arange(300)
    data = Increments(ddeepc.Log(u.ravel(), y.ravel(), starts=(0, 300, 600)))
    signals = Whitened(data, 0, np.convolve(a, [1, -0.999]), np.ones(1))
    fit = Regression(signals, (Path(2, 1e9, 1.0),))
    found = fit.model(fit.weights)
    np.testing.assert_allclose([*found.a, *found.b[0]], [*a, *b], atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_each_path_gets_its_own_dead_time_and_an_absent_one_no_response_at_all(seed):
    rng = np.random.default_rng(seed)
    u, times = (
        np.hstack([held(rng, 1500, 1)[k : 1490 + k] for k in (0, 3, 7)]),
        rng.integers(40, size=2),
    )
    y = sum(lfilter([0] * (k + 1) + [0.1], [1, -0.9], x) for k, x in zip(times, u.T, strict=False))
    noise = rng.normal(0, 0.02, len(y)) + rng.normal(0, 0.002, len(y)).cumsum()
    model = ddeepc.identify(ddeepc.Log(u, y + noise))
    paths = model.dynamics.responses
    assert [(path.input, path.dead_time) for path in paths] == [*enumerate(times)]
    assert all(abs(path.gain - 1) < 0.03 for path in paths) and not model.nonlinear


def test_units_and_offsets_do_not_matter():
    rng = np.random.default_rng(0)
    u = held(rng, 600, 1)[:, 0]
    y = lfilter([0, 0, 0.02, 0.02], np.poly([0.9, 0.6]), u) + rng.normal(0, 0.01, 600)
    plain, other = (
        ddeepc.identify(ddeepc.Log(u, y)),
        ddeepc.identify(ddeepc.Log(1e4 * u + 7, y / 50 + 300)),
    )
    expected = plain.simulate(u, y[:20]) / 50 + 300
    np.testing.assert_allclose(
        other.simulate(1e4 * u + 7, y[:20] / 50 + 300), expected, atol=1e-5, rtol=0
    )


def test_the_plausible_models_hold_the_truth_about_as_often_as_they_claim():
    inside = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        u = held(rng, 380, 1)[:, 0]
        y = lfilter([0, 0, 0.1], [1, -0.9], u + rng.normal(0, 0.01, 380).cumsum())
        model = ddeepc.identify(ddeepc.Log(u, y + rng.normal(0, 0.05, 380)))
        units = model.y_scale.span / model.u_scale.span
        low, high = np.quantile(
            [each.steps(12)[-1] * units for each in model.plausible], [0.05, 0.95]
        )
        inside.append(low < 1 - 0.9**10 < high)
    assert 0.7 <= np.mean(inside) < 1
