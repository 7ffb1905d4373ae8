"""Other releases for a test to run: the last one that was released, and a later one."""

import os
import shutil
import sys
from pathlib import Path

import pytest

import pdma_stream
from benchmarks.against import extract
from pdma_stream.errors import InputError

RELEASED = "831f0b9"


def running(folder):
    """The variables with which a process takes the package from this folder."""
    return {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}


def released(folder):
    try:
        return running(extract(RELEASED, folder))
    except (InputError, FileNotFoundError) as error:
        pytest.skip(f"needs the commit {RELEASED} in git: {error}")


def later_release(folder):
    """A copy with one more file, which makes it another release."""
    shutil.copytree(Path(pdma_stream.__file__).parent, folder / "pdma_stream")
    (folder / "pdma_stream" / "later.py").write_text("")
    return running(folder)
