"""One release takes over from another that is lost: it took no last checkpoint, and is never told to stop."""

import json
import os
import sys
import time

import pytest

from tests.support.service import drive, wait_for

pytestmark = pytest.mark.apache_kafka

# A policy's module is part of the release, and a way to run code in the worker.
POLICY = """
from pdma_stream import Policy
from pdma_stream.service.log.runner import PartitionRunner

async def no_checkpoint(runner):
    pass

PartitionRunner.checkpoint = no_checkpoint

class Fixed(Policy):
    def decide(self, plan):
        for user in plan.movable.nonzero()[0]:
            plan.move(user, {server})
"""


@pytest.mark.parametrize("is_frozen", [False, True], ids=["running", "frozen"])
def test_the_new_release_adopts_what_was_sent_and_the_old_one_stops(deployment, tmp_path, is_frozen):
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,0,0\nb,0,0.1\n")

    def start(server):
        (folder := tmp_path / f"release-{server}").mkdir(exist_ok=True)
        (folder / "own.py").write_text(POLICY.format(server=server))
        variables = {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}
        flags = ["--data-dir", folder, "--policy", "own:Fixed"]
        return deployment.worker(
            tmp_path / "stations.csv", *flags, variables=variables, kafka__takeover_after_s=5
        )

    old = start(0)
    drive(deployment, 60, u=0)
    drive(deployment, 120, u=0, w=0)
    if is_frozen:
        old.freeze()
    new = start(1)
    wait_for(lambda: new.is_owner, "the takeover")
    drive(deployment, 180, u=0, w=0)
    old.wake()
    wait_for(lambda: "this worker waits" in old.get("/readyz")[1], "the old worker to give way")
    drive(deployment, 240, u=0, w=0, x=0)
    # Without checkpoints, the rebalance at the old worker's waking may repeat a tick.
    commands = map(json.loads, deployment.commands())
    assert [(c["time"], c["user"], c["source"], c["target"]) for c in commands] == [
        (60, "u", None, "a"),
        (120, "w", None, "a"),
        (180, "u", "a", "b"),
        (180, "w", "a", "b"),
        (240, "x", None, "b"),
    ]
    assert {tick["time"] for tick in deployment.messages("ticks")} == {60, 120, 180, 240}

    if not is_frozen:  # Started again in the same place, it is still the older one.
        old.kill()
        again = start(0).ready()
        time.sleep(3)
        assert (new.is_owner, "taking over" in again.log) == (True, False)
