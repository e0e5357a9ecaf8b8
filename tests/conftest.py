import gc
import os
import shutil
import sys
from pathlib import Path

import pytest
import windows_rules
from helpers import spectral_study

from eegdr_lib.building.chapters import SLOW_AND_UNUSED
from eegdr_lib.core.context import GARBAGE_THRESHOLD
from eegdr_lib.core.workers import KEEP_MEMORY, ONE_THREAD

# Before xdist starts its workers, whose BLAS threads would else compete for the same cores.
os.environ.update(ONE_THREAD | KEEP_MEMORY)
sys.modules.setdefault(SLOW_AND_UNUSED, None)
gc.set_threshold(GARBAGE_THRESHOLD)
os.fsync = lambda _: None  # it guards against a power cut only, and every small file waits for it


def pytest_collection_finish():
    gc.freeze()  # the libraries stay, so no later search for garbage need go through them


def pytest_sessionfinish():
    gc.freeze()  # nor need Python's last ones


def pytest_runtest_setup(item):
    if os.name == "nt" and (marker := item.get_closest_marker("posix")):
        pytest.skip(f"needs {marker.args[0]}, which Windows lacks")


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """No test touches the user's cache, or starts workers unless it asks for them."""
    os.environ.update(EEGDR_JOBS="1", MPLBACKEND="Agg")
    # check.py turns UTF-8 mode on for the tests' own files. The programs that they start run
    # without it, as a user's do, and only their output stays UTF-8.
    if os.environ.pop("PYTHONUTF8", None):
        os.environ["PYTHONIOENCODING"] = "utf-8"
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["EEGDR_CACHE"] = str(shared / "cache")


@pytest.fixture
def windows(tmp_path, monkeypatch):
    """Windows' rules hold in `tmp_path`, and for temporary files. See windows_rules.py."""
    if sys.platform != "linux":
        pytest.skip("Windows' rules are imitated through Linux's /proc")
    monkeypatch.setattr("eegdr_lib.store.in_use.WAITS", (0, 0))
    with windows_rules.imposed(tmp_path) as rules:
        yield rules


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("EEGDR_TEST_DATA"):
        pytest.skip("EEGDR_TEST_DATA does not name a folder of real recordings")
    return Path(os.environ["EEGDR_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def eegmat_spectra(real_data):
    """Channel-averaged spectra of every fourth subject."""
    import numpy as np

    from eegdr_lib.data.cleaning import Cleaning, clean_recording

    files = sorted(real_data.glob("eegmat/*.edf"))
    files = files[::8] + files[1::8]
    cleaned = [clean_recording(file, Cleaning(), 42)["psd"].values for file in files]
    return np.concatenate(cleaned).mean(axis=1, dtype=float)


@pytest.fixture(scope="session")
def _study_template(tmp_path_factory):
    return spectral_study(tmp_path_factory.mktemp("template") / "study").path


@pytest.fixture
def study(_study_template, tmp_path):
    """A simulated study of 18 subjects that has epochs and nothing else."""
    from eegdr_lib import Study

    return Study(shutil.copytree(_study_template, tmp_path / "study"))
