"""A worker compiles before it is ready, so that no tick waits for the compiler."""

import shutil
from pathlib import Path

import pytest

import pdma_stream
from pdma_stream._kernels.shared import COMPILING
from tests.support.service import drive

# Once it is loaded, this policy notes each kernel that is compiled or read from the cache during a tick.
POLICY = """
import pathlib
from pdma_stream._kernels.compiler import KERNELS
from pdma_stream.policies.lookahead import Lookahead

class Watching(Lookahead):
    def decide(self, plan):
        waiting = [kernel.__name__ for kernel in KERNELS if not kernel.signatures]
        super().decide(plan)
        waiting += [kernel.__name__ for kernel in KERNELS if len(kernel.signatures) != 1]
        with pathlib.Path(__file__).with_name("waited").open("a") as file:
            print(len(KERNELS), waiting, file=file)
"""


@pytest.mark.parametrize("regions", [1, 2])
def test_every_kernel_is_compiled_once_the_worker_is_ready(deployment, tmp_path, regions):
    # The copy has the cache but for one kernel, which only a preemption calls.
    package = shutil.copytree(Path(pdma_stream.__file__).parent, tmp_path / "pdma_stream")
    for path in package.rglob("capacity.reserve_memory-*.kernel"):
        path.unlink()
    (tmp_path / "own.py").write_text(POLICY)
    (tmp_path / "stations.csv").write_text(f"id,lat,lon,region\na,0,0,r1\nb,0,0.1,r{regions}\n")
    variables = {"PYTHONPATH": str(tmp_path), "PYTHONSAFEPATH": "1"}
    worker = deployment.worker(tmp_path / "stations.csv", "--policy", "own:Watching", variables=variables)
    assert COMPILING in worker.ready().log
    assert list(package.rglob("capacity.reserve_memory-*.kernel"))
    drive(deployment, 60, u=0)
    drive(deployment, 120, u=0.1)
    [noted] = set((tmp_path / "waited").read_text().splitlines())
    count, waited_for = noted.split(" ", 1)
    assert (int(count) > 20, waited_for) == (True, "[]")


def test_a_new_worker_also_compiles_the_policy_that_it_will_take_over(deployment, tmp_path):
    (stations := tmp_path / "stations.csv").write_text("id,lat,lon\na,0,0\nb,0,0.1\n")
    deployment.worker(stations, "--policy", "nearest")
    drive(deployment, 60, u=0)
    package = shutil.copytree(Path(pdma_stream.__file__).parent, tmp_path / "pdma_stream")
    of_nearest = "assign.*_nearest_*.kernel"
    for path in package.rglob(of_nearest):
        path.unlink()
    variables = {"PYTHONPATH": str(tmp_path), "PYTHONSAFEPATH": "1"}
    assert not deployment.worker(stations, "--policy", "pdma", variables=variables).ready().is_owner
    assert list(package.rglob(of_nearest))
