import numpy as np
import pytest

from ddeepc.models.arx_regression import Structure
from ddeepc.models.onsets import with_other_onsets
from ddeepc.models.predictor import Weights
from ddeepc.models.steps import step_responses

LAGS = 48


def steps(weights):
    return step_responses(Weights.of_arx(weights), LAGS, 400)[0]


def test_only_long_dead_times_get_other_onsets_and_no_gain_changes():
    # By age, input and output: two coupled lags, with one rounded path that begins late.
    of_u, of_y = np.zeros((2, LAGS, 2, 2))
    of_u[0], of_y[0] = [[0, 0.05], [0.02, 0.1]], [[0.9, 0], [0, 0.8]]
    of_u[15:30, 0, 0] = 0.1 * np.bartlett(17)[1:-1] / 8
    fit = np.vstack([of_u[::-1].reshape(-1, 2), of_y[::-1].reshape(-1, 2), [0, 0]])
    varied = np.array([steps(each) for each in with_other_onsets([fit] * 16, Structure(4, LAGS))])
    assert np.allclose(varied[:, -1], steps(fit)[-1])
    assert np.allclose(varied[:, :, 1], steps(fit)[:, 1])
    assert np.allclose(varied[:, :, :, 1], steps(fit)[:, :, 1])
    late, slope = varied[:, :, 0, 0], np.diff(steps(fit)[:, 0, 0]).max()
    assert np.ptp((late > 0.6).argmax(axis=1)) == 6
    assert np.diff(late[::2]).max(axis=1) == pytest.approx(slope)
    assert np.diff(late[1::2]).max(axis=1) == pytest.approx(2 * slope, rel=0.05)
