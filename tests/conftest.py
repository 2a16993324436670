import os
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side, one on each core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
LONGEST = "test_serve.py", "test_pipeline.py", "test_install.py"


@pytest.fixture(scope="session")
def shared_logs():
    folder = Path(__file__).parents[2] / "shared" / "logs"
    if not folder.is_dir():
        pytest.skip("the published logs are not in ../shared/logs")
    return folder


def pytest_collection_modifyitems(items):
    """Start the files that take minutes first, so that no worker ends the run alone."""
    items.sort(key=lambda item: (*LONGEST, item.path.name).index(item.path.name))
