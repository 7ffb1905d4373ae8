"""Compiled code can be debugged, and cannot be called so that it crashes."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pdma_stream
from pdma_stream._kernels.search.heap import push

ONE_PLACEMENT = """
from pdma_stream import Positions, Scenario, Stations, simulate
stations = Stations.of(id=["a", "b"], lat=0, lon=[0, 0.1])
(tick,) = simulate(Scenario(stations, Positions.of(time=0, user="u", lat=0, lon=0.1)))
print(tick.commands[0].target)
"""


def test_an_inner_function_refuses_a_call_from_python():
    with pytest.raises(TypeError, match="only compiled code can call push"):
        push(np.zeros(1), np.zeros(1, np.uint32), 0, 1.0, 0)


def test_it_decides_with_the_compiler_switched_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert subprocess.check_output([sys.executable, "-c", ONE_PLACEMENT], env=environment) == b"b\n"


def test_only_the_kernels_are_compiled():
    """Code elsewhere would not count in the cache key."""
    package = Path(pdma_stream.__file__).parent
    compiling = re.compile(
        r"^\s*(from|import) numba|_kernels\.compiler import (?!KERNELS, compile_ahead$)", re.M
    )
    found = {
        path.relative_to(package).parts[0]
        for path in package.rglob("*.py")
        if compiling.search(path.read_text())
    }
    assert found == {"_kernels"}
