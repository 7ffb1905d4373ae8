"""Machine code is kept between runs, and never outlives the source that it came from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pdma_stream

# `fits_on` stands in room.py, and the rule that it applies in capacity.py.
ASK_WHETHER_IT_FITS = """
import numpy as np
from pdma_stream._kernels.capacity import Capacity, RoomBounds
from pdma_stream._kernels.room import fits_on
yes, one, none = np.ones(1, bool), np.ones(1), np.empty(0, np.int64)
capacity = Capacity(
    accepting=yes, mips=one, load_mips=0 * one, free_gb=8 * one, services=one, hosted_task_ms=one,
    zone_of_server=np.array([0]), host=np.array([-1]), demand_mips=one, memory_gb=6 * one, task_ms=one,
    zones_of_user=np.array([0]), has_reserved=~yes, avoided=none, reserved=none,
    is_unlinked=~yes, station=np.array([0]), zones_listed=none, first_zone_listed=np.array([0, 0]),
    frees_source=True, bounds=RoomBounds.unknown(yes, one, 1),
)
print(fits_on(capacity, 0, 0, np.inf))
"""


def ask(folder, **variables):
    """Returns the answer, and whether the run said that it was compiling."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-c", ASK_WHETHER_IT_FITS]
    done = subprocess.run(command, cwd=folder, env=inherited | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr.count("compiling the inner loops") == 1


def cached(folder):
    return sorted(folder.rglob("*.kernel"))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A copy of the package, after its first run."""
    folder = tmp_path_factory.mktemp("installed")
    source = Path(pdma_stream.__file__).parent
    shutil.copytree(source, folder / "pdma_stream", ignore=shutil.ignore_patterns("__pycache__"))
    assert ask(folder) == ("True", True)
    return folder


@pytest.fixture
def package(installed, tmp_path):
    return shutil.copytree(installed, tmp_path / "copy")


def test_a_second_run_compiles_nothing(package):
    assert ask(package) == ("True", False)


def test_an_edit_to_one_kernel_reaches_its_callers_in_other_files(package):
    before, rule = cached(package), package / "pdma_stream" / "_kernels" / "capacity.py"
    source = rule.read_text()
    assert source.count("< gb - MEMORY_SLACK_GB") == 1
    rule.write_text(source.replace("< gb - MEMORY_SLACK_GB", "< 2 * gb"))
    assert ask(package) == ("False", True)
    assert len(cached(package)) == len(before)
    assert not set(cached(package)) & set(before)


def test_a_damaged_file_is_compiled_again(package):
    for path in cached(package):
        path.write_bytes(path.read_bytes()[:100])
    assert ask(package) == ("True", True)


@pytest.fixture(scope="module")
def shipped(installed, tmp_path_factory):
    """A copy with portable code, as in the image. To save time, only what `ask` needs is compiled."""
    folder = tmp_path_factory.mktemp("shipped")
    shutil.copytree(installed, folder, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True)
    assert ask(folder, NUMBA_CPU_NAME="generic") == ("True", True)
    return folder


@pytest.mark.not_quick
def test_portable_code_needs_no_folder_to_write_in(shipped):
    assert ask(shipped, NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator") == ("True", False)


@pytest.mark.not_quick
def test_code_for_one_processor_is_not_run_on_another(package):
    assert ask(package, NUMBA_CPU_FEATURES="") == ("True", True)


@pytest.mark.not_quick
def test_damaged_portable_code_is_compiled_again_elsewhere(shipped, tmp_path):
    package = shutil.copytree(shipped, tmp_path / "copy")
    for path in cached(package):
        path.write_bytes(path.read_bytes()[:100])
    assert ask(package, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == ("True", True)
    assert len(cached(tmp_path / "cache")) == len(cached(package))
