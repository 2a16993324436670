import gc
import importlib
import os
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from tests import CHECKOUT
from tests.sharing import FOLDER, shared

# Tests run side by side, one on each core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Without bytecode, each of many processes would compile Prefect, MLflow and PyTorch anew, at
# thrice the time. Where none may be written beside the sources, it goes to pytest's cache.
if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
    sys.pycache_prefix = sys.pycache_prefix or str(CHECKOUT / ".pytest_cache/bytecode")
    os.environ["PYTHONPYCACHEPREFIX"], sys.dont_write_bytecode = sys.pycache_prefix, False
gc.set_threshold(200_000, 20, 20)  # large imports make many lasting objects, and little garbage
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
LONGEST = "test_serve.py", "test_pipeline.py", "test_install.py"


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # the workers inherit the variable
        folder = tempfile.TemporaryDirectory(prefix="ddeepc-tests-", ignore_cleanup_errors=True)
        os.environ[FOLDER] = folder.name
        config.add_cleanup(folder.cleanup)


def pytest_collection_modifyitems(items):
    """Start the files that take minutes first, so that no worker ends the run alone."""
    items.sort(key=lambda item: (*LONGEST, item.path.name).index(item.path.name))
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def one_nonlinear_fit_for_each_log(request):
    """Many tests meet the same log, whose nonlinear fit takes seconds.

    The tests of the models and of training always fit anew, since some compare two fits.
    """
    identification = importlib.import_module("ddeepc.identification.identify")

    select = identification.select_nonlinear

    def remembered(log, *others):
        key = log.u.tobytes(), log.y.tobytes(), log.starts, str(others[-2].bit_generator.state)
        return shared(key, lambda: select(log, *others))

    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name not in ("identification", "design", "training"):
            patch.setattr(identification, "select_nonlinear", remembered)
        yield


@pytest.fixture(scope="session")
def shared_logs():
    folder = Path(__file__).parents[2] / "shared" / "logs"
    if not folder.is_dir():
        pytest.skip("the published logs are not in ../shared/logs")
    return folder
