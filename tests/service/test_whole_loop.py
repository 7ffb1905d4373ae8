"""The example of the whole loop, in short."""

import re
import sys
from pathlib import Path

import pytest

from tests.support.mqtt import require_mosquitto
from tests.support.service import Program

EXAMPLE = Path(__file__).parents[2] / "examples" / "whole_loop"


@pytest.mark.server
def test_services_follow_their_cars_and_keep_their_state(pytestconfig, tmp_path):
    require_mosquitto(pytestconfig)
    example = Program([sys.executable, EXAMPLE, "--seconds", 45, "--cars", 8], tmp_path / "log")
    try:
        assert example.wait() == 0, example.log
    finally:
        example.kill()
    assert int(re.search(r"moved (\d+) times, and 8 of 8 cars found all their state", example.log)[1]) >= 8
    assert "The delays are emulated" in example.log
    # On a busy machine, late routes raise the mean. The median still shows on which sites the services ran.
    without, with_scheduler = map(float, re.findall(r"(?m)^with.* ([\d.]+) +[\d.]+$", example.log))
    assert with_scheduler < 0.85 * without
