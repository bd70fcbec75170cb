import gc
import os
from contextlib import suppress
from pathlib import Path

import pytest
import torch

from old_stacks import why_skipped
from pool import close_idle_pools

pytest.register_assert_rewrite("helpers", "ranks")
os.environ["DIST_MEDOID_STRICT"] = "1"  # or a detector that has crashed would pass for silent
_PATHS = [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _PATHS))

# With more ranks than cores, gloo's socket thread preempts the thread that holds a connection's
# lock, and then spins on that lock. Under this policy, which children inherit, it waits its turn.
with suppress(AttributeError, OSError):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

# The SLURM tests mostly wait, which is free while there is other work. The rest would come last.
STARTED_FIRST = ("test_slurm.py", "test_scripts.py", "test_docs.py")


def pytest_collection_modifyitems(items):
    for item in items:
        if reason := why_skipped(item.nodeid):
            item.add_marker(pytest.mark.skip(reason))
    items.sort(key=lambda item: (*STARTED_FIRST, item.path.name).index(item.path.name))


def pytest_collection_finish():
    gc.freeze()  # all is imported now; see startup/sitecustomize.py
    gc.set_threshold(700)


@pytest.fixture(scope="session", autouse=True)
def _private_surroundings(tmp_path_factory):
    """Nothing is read from the user's caches, and nothing leaves this machine."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("DIST_MEDOID_CACHE", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("HF_HUB_OFFLINE", "1")
        patch.setenv("no_proxy", "127.0.0.1")
        if Path("/sys/class/net/lo").exists():
            patch.setenv("GLOO_SOCKET_IFNAME", "lo")
        yield


@pytest.fixture(scope="module", autouse=True)
def _ranks_end_with_their_file():
    """Libraries patch torch for good, and chance decides which files a worker gets."""
    yield
    close_idle_pools()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _thread_count_restored():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def cifar10():
    if not (path := os.environ.get("DIST_MEDOID_CIFAR10")):
        pytest.skip("set DIST_MEDOID_CIFAR10 to the path of a copy of CIFAR-10")
    return path
