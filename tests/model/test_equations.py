"""The paper's equations against worked values."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from pdma_stream import Settings, summarize
from pdma_stream._kernels.policies.pdma import assignment_probability
from pdma_stream.model.delay import computation_ms, radio_rate
from pdma_stream.model.geography import metres_between, points_of
from pdma_stream.policies.pdma import migration_probability
from tests.support.worlds import Town


# At 1 km the signal is 0.5 / (10^12.7 × 2e-13) = 0.4988 times the noise, and it falls with the cube.
@pytest.mark.parametrize(
    ("metres", "mbit"),
    [
        (1000, 11.676),  # 20 × log2(1.4988)
        (200, 119.71),  # 20 × log2(1 + 125 × 0.4988)
        (2000, 1.7452),  # 20 × log2(1 + 0.4988 / 8)
        (10, 378.56),  # 20 × log2(1 + 1e6 × 0.4988)
        (0, 378.56),
    ],
)
def test_eq_1_radio_rate(metres, mbit):
    assert radio_rate(np.array(metres), Settings()) == approx(mbit * 1e6, rel=1e-4)


def test_eq_2_communication_delay_is_the_radio_plus_the_shortest_path():
    town = Town(links={"a-b": 10, "b-c": 15, "a-c": 40}, mips=[0, 0, 10_000])
    assert town.tick(ann=1) == ["ann >c new"]
    assert town.commands[0].delay_after_ms == approx(100 / 11.676 + 25, abs=1e-3)


@pytest.mark.parametrize(
    ("request_mips", "utilization", "ms"), [(2000, 0.4, 30), (2000, 1, 30), (2000, 1.5, 45), (1000, 0, 60)]
)
def test_eq_3_computation_delay(request_mips, utilization, ms):
    assert computation_ms(np.array(request_mips), np.array(utilization), Settings()) == approx(ms)


# With p = 2 and T = 0.9, M = 4 × 0.729 / 27 = 0.108. With p = 1, M = 0.81 / 4 = 0.2025.
@pytest.mark.parametrize(
    ("x", "p", "chance"),
    [
        (0.0, 2, 0),
        (0.3, 2, 0.5),  # 0.09 × 0.6 / 0.108
        (0.6, 2, 1),
        (0.8, 2, 16 / 27),  # 0.64 × 0.1 / 0.108
        (0.9, 2, 0),
        (1.2, 2, 0),
        (0.3, 1, 8 / 9),  # 0.3 × 0.6 / 0.2025
    ],
)
def test_eq_7_assignment_probability(x, p, chance):
    assert assignment_probability(x, 0.9, float(p)) == approx(chance)


@pytest.mark.parametrize(("p", "threshold"), [(1.0, 0.9), (3.0, 0.8), (5.0, 0.6)])
def test_eq_8_scales_the_peak_to_one(p, threshold):
    chances = [assignment_probability(x / 1000, threshold, p) for x in range(1001)]
    assert max(chances) == approx(1)
    assert np.argmax(chances) / 1000 == approx(p * threshold / (p + 1))


@pytest.mark.parametrize(
    ("x", "chance"),
    [(0.5, 0), (0.9, 0), (0.90625, 0.5), (0.95, 0.8409), (1, 1), (1.4, 1)],  # (1/16)^¼ and (1/2)^¼
)
def test_eq_9_migration_probability(x, chance):
    assert migration_probability(np.array(x), 0.9, 0.25) == approx(chance, abs=1e-4)


@pytest.mark.parametrize(
    ("a", "b", "km"),
    [((0, 0), (1, 0), 111.195), ((0, 179.5), (0, -179.5), 111.195), ((60, 0), (60, 180), 60 * 111.195)],
)
def test_distances_are_great_circles(a, b, km):
    assert metres_between(points_of(*a), points_of(*b)) == approx(1000 * km, rel=1e-5)


def test_overall_delay_and_the_figures_of_a_run():
    town = Town(mips=[10_000, 10_000, 1000])
    town.use("ann", cpu=0.5, mips=2000)
    town.tick(ann=0.2)
    town.tick(ann=11)
    assert (town.figures.radio_ms, town.figures.backhaul_ms) == (approx(8.564, abs=1e-3), 0)
    assert (town.figures.computation_ms, town.figures.migration_ms) == (30, 20)
    town.tick()
    first, moving, last = 0.835 + 30, 8.564 + 30 + 20, 8.564 + 30
    expected = {
        "ticks": 3,
        "delay_ms": (first + moving + last) / 3,
        "delay_p95_ms": last + 0.9 * (moving - last),
        "late_share": 1 / 2,
        "migrations": 1,
        "migration_km": 10,
        "overloaded_servers": 0,
        "active_servers": 1,
        "unserved": 0,
        "deferred": 0,
    }
    assert {name: summarize(town.results)[name] for name in expected} == approx(expected, abs=2e-3)
