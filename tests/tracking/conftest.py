import numpy as np
import pytest

import ddeepc
from ddeepc.study.shared.controllers import serialize


@pytest.fixture(scope="session")
def files():
    """Four controllers, told apart by their setting r: 1 to 4."""
    u = np.random.default_rng(0).uniform(0, 1, 80)
    log = ddeepc.Log(u, np.convolve(u, [0, 0.5, 0.3])[:80])
    return {r: serialize(ddeepc.fit(log, "deepc", t_ini=3, horizon=3, r=r)) for r in range(1, 5)}
