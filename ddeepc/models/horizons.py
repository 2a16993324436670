"""How far back and how far ahead deep_rollout must look."""

import numpy as np

from ddeepc.models.model import Model
from ddeepc.models.steps import step_responses
from ddeepc.signals.log import Log

# Rows beyond this add little even to a slower plant, which looks like an integrator by then.
_USUALLY_ENOUGH, LONGEST_LOOKAHEAD = 300, 600
_MOST_FORECAST_VALUES, _MOST_PAST_VALUES = 4000, 500
# A response that never ends has shown enough when it has crossed the logged range so many times.
_FAR = 30


def lookahead(model: Model) -> int:
    """Return the rows until the slowest response is complete, with dead time allowed for twice."""
    m, dynamics = len(model.inputs), model.dynamics
    steps = step_responses(model.linear.members[0], model.linear.lags, _USUALLY_ENOUGH)[0]
    far = int(np.argmax(np.r_[np.abs(steps[:, :, :m]).max(axis=(1, 2)) > _FAR, True]))
    least = 20 + 2 * max(dynamics.dead_time, dynamics.inverse)
    most = min(LONGEST_LOOKAHEAD, _MOST_FORECAST_VALUES // max(m, len(model.outputs)))
    return int(min(max(min(1.5 * dynamics.settling, far), least), most))


def past_rows(model: Model, log: Log) -> int:
    """Return as many rows as the linear model has lags, and at least those of the dead time.

    A slow plant gets more, since its slow states show only faintly in a few noisy rows.
    """
    columns = len(model.u_scale.low) + len(model.outputs)
    dead = max([model.dynamics.dead_time, *(path.dead_time for path in model.dynamics.loads)])
    memory = max(model.linear.lags, min(model.dynamics.settling // 8, 40))
    wanted = max(10, dead + 6, min(memory, _MOST_PAST_VALUES // columns))
    return int(min(wanted, np.diff([*log.starts, len(log)]).max() // 3, 200))
