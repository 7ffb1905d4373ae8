"""The offline optimum, against brute force and against the scheduler's own figures."""

import math
import re
from itertools import product

import numpy as np
import pytest

from pdma_stream import Settings, simulate
from pdma_stream.policies import BUILT_IN
from pdma_stream.study.optimum import (
    Size,
    cost_of,
    epsilon_and_delta,
    offline_optimum,
    papers_bound,
    ratios,
    road,
)
from tests.support.command import pdma
from tests.support.plain_policies import Idle, Scripted


def played(instance, settings, hosts, ms_per_km):
    return cost_of(simulate(instance, settings, Scripted(hosts)), ms_per_km)


@pytest.mark.parametrize(("size", "seed"), [(Size(2, 2, 3), 0), (Size(3, 1, 4), 1), (Size(2, 3, 2), 10)])
def test_it_is_the_least_of_every_schedule_played_through_the_scheduler(size, seed):
    # Slow links and small servers, so that both moving and crowding matter.
    settings = Settings(seed=seed, network={"min_ms": 40, "max_ms": 90}, servers={"core_mips": [900, 1500]})
    instance = road(size, settings)
    schedules = product(product(range(size.servers), repeat=size.services), repeat=size.ticks)
    optimum = offline_optimum(instance, settings, 3)
    assert optimum.cost == pytest.approx(min(played(instance, settings, hosts, 3) for hosts in schedules))
    assert np.diff(optimum.hosts, axis=0).any()


@pytest.mark.parametrize("ms_per_km", [0, 10, 10_000])
def test_its_schedule_costs_in_the_scheduler_what_the_solver_said(ms_per_km):
    settings = Settings(seed=3)
    instance = road(Size(4, 5, 10), settings)
    cost, hosts = offline_optimum(instance, settings, ms_per_km)
    assert played(instance, settings, hosts, ms_per_km) == pytest.approx(cost)
    assert np.diff(hosts, axis=0).any() == (ms_per_km < 10_000)


def test_no_policy_beats_it():
    measured = np.array(list(ratios(list(BUILT_IN), Size(4, 4, 8), range(6), 10)))
    assert measured.min() >= 1 - 1e-9
    assert (measured.max(axis=0) > 1.001).all()


@pytest.mark.parametrize("overhead", [0, 0.5, 7])
def test_the_bound_is_the_papers_formula(overhead):
    expected = 1 + (2 + overhead) * 5 * 6 / ((1 + overhead) * (5 + 6))
    assert papers_bound(Size(5, 6, 12), overhead) == pytest.approx(expected)


def test_the_command_prints_mean_and_worst_beside_the_bound():
    outcome = pdma("ratio", "--instances", 3, "--servers", 3, "--services", 3, "--ticks", 6, "--seed", 5)
    assert (outcome.status, outcome.stderr) == (0, "")
    measured = np.array(list(ratios(list(BUILT_IN), Size(3, 3, 6), [5, 6, 7], 10))).T
    rows = [line.split()[:3] for line in outcome.stdout.splitlines()]
    for name, values in zip(BUILT_IN, measured, strict=True):
        assert [name, f"{values.mean():.3f}", f"{values.max():.3f}"] in rows
    epsilon, delta = epsilon_and_delta(Size(3, 3, 6), [5, 6, 7], 10)
    bound = papers_bound(Size(3, 3, 6), epsilon + delta)
    assert re.search(rf"^pdma .* {bound:.2f}$", outcome.stdout, re.MULTILINE)
    assert f"epsilon = {epsilon:.2f}, and a migration delta = {delta:.2f}" in outcome.stdout


def test_epsilon_and_delta_are_processing_and_a_migration_over_a_connection():
    size, settings = Size(5, 6, 12), Settings(seed=1)
    ticks = list(simulate(road(size, settings), settings))
    moves_km = [c.distance_km for tick in ticks for c in tick.commands if c.action == "migrate"]
    processing_ms = np.mean([tick.figures.computation_ms for tick in ticks])
    connection_ms = np.mean([tick.delays_ms for tick in ticks]) - processing_ms - 20 * len(moves_km) / 72
    expected = processing_ms / connection_ms, (20 + 7 * np.mean(moves_km)) / connection_ms
    assert epsilon_and_delta(size, [1], 7) == pytest.approx(expected)


def test_a_policy_gains_nothing_by_serving_nobody():
    outcome = pdma("ratio", "--policy", f"{Idle.__module__}:Idle", "--instances", 1, "--services", 2)
    assert re.search(r"Idle +inf +inf +\(it left users unserved\)", outcome.stdout)


@pytest.mark.parametrize(
    "flag", [("--services", 9), ("--ticks", 1), ("--ms-per-km", math.nan), ("--policy", "best")]
)
def test_what_it_cannot_solve_is_refused(flag):
    assert pdma("ratio", *flag).status == 2
