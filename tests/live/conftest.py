import pytest

from tests.live.harness import heater_server


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with heater_server(tmp_path_factory.mktemp("records")) as server:
        yield server


@pytest.fixture
def server(served):
    served.run(served.set(Q1=20.0, Q2=15.0, T1=34.5, T2=31.2, T1_setpoint=70.0, T2_setpoint=65.0))
    served.run(served.set(Q1_setpoint=80.0, Q2_setpoint=80.0))
    return served
