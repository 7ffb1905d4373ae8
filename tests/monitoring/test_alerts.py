import re
from pathlib import Path

from tests.support.monitoring import GRAFANA, ROOT, promtool, require_prometheus

CASES = Path(__file__).with_name("alert_cases.yaml")


def test_alerts_fire_and_keep_quiet(pytestconfig):
    require_prometheus(pytestconfig)
    promtool("check", "rules", GRAFANA / "alerts.yaml")
    promtool("test", "rules", CASES)


def test_every_alert_has_both_cases_and_a_runbook_entry():
    rules, cases = (GRAFANA / "alerts.yaml").read_text(), CASES.read_text()
    alerts = re.findall(r"- alert: (\w+)", rules)
    assert set(re.findall(r"alertname: (\w+)\s+exp_alerts:\n", cases)) == set(alerts)
    assert set(re.findall(r"alertname: (\w+), exp_alerts: \[\]", cases)) == set(alerts)
    assert (
        re.findall(r"^### (Pdma\w+)", (ROOT / "docs" / "monitoring.md").read_text(), re.MULTILINE) == alerts
    )
    assert re.findall(r"runbook: docs/monitoring.md#(\w+)", rules) == [alert.lower() for alert in alerts]
