import json
import subprocess
import sys

import pytest

from tests.support.monitoring import GRAFANA, ROOT, panels, promtool, queries, require_prometheus


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def test_the_committed_json_is_what_the_code_generates(tmp_path):
    subprocess.run([sys.executable, "-m", "grafana.source", tmp_path], cwd=ROOT, check=True)
    assert contents(GRAFANA / "dashboards") == contents(tmp_path), "run python -m grafana.source"


def test_every_panel_is_explained_and_follows_the_data_source():
    assert len(queries()) == len(panels()), "two panels have one title"
    for panel in panels():
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert {part["datasource"]["uid"] for part in (panel, *panel["targets"])} == {"${datasource}"}


@pytest.mark.parametrize(
    ("on_a", "on_b"),
    [
        pytest.param("5000 6000 7000 stale", "_ _ _ 8000 9000", id="a takeover"),
        pytest.param("5000 6000 7000 8000", "_ _ _ 8000 9000", id="both report"),
        pytest.param("5000 6000 stale _ 9000", "_ _ 7000 8000 stale", id="there and back"),
        pytest.param("5000 7000 6000 8000 9000", "_", id="back to the checkpoint"),
        pytest.param("70000 80000 stale", "_ _ 0 2000 4000", id="recovered from nothing"),
    ],
)
def test_a_change_of_owner_counts_nothing_twice(pytestconfig, tmp_path, on_a, on_b):
    require_prometheus(pytestconfig)
    series = 'pdma_migration_distance_meters_total{{job="pdma", region="{}", instance="{}"}}'
    case = {
        "interval": "1m",
        "input_series": [
            {"series": series.format("north", "a"), "values": on_a},
            {"series": series.format("north", "b"), "values": on_b},
            {"series": series.format("south", "a"), "values": "0+500x4"},
        ],
        "promql_expr_test": [
            {"expr": queries(region)["Migration cost"][0], "eval_time": "4m", "exp_samples": [{"value": km}]}
            for region, km in (("north", 4), (".+", 6))
        ],
    }
    (tmp_path / "case.yaml").write_text(json.dumps({"tests": [case]}))
    promtool("test", "rules", tmp_path / "case.yaml")
