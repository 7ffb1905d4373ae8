"""Power management through Kafka."""

import pytest

from pdma_stream import Settings, load_scenario, simulate, summarize
from pdma_stream.traces.city import generate_city
from pdma_stream.traces.write import write_scenario
from tests.support.agent import commands_of
from tests.support.service import damage_the_checkpoint


def test_the_service_equals_the_simulator_and_recover_knows_what_is_stopped(deployment, tmp_path):
    city, settings = tmp_path / "city", Settings(power={"enabled": True})
    write_scenario(generate_city(0), city)
    expected = list(simulate(load_scenario(city, settings), settings))
    last = expected[-1].figures
    worker = deployment.worker(city / "stations.csv", power__enabled="true")
    deployment.replay(city)
    deployment.await_tick(last.time)
    assert deployment.commands() == commands_of(expected)
    for record, command in zip(deployment.records("commands"), deployment.messages("commands"), strict=True):
        field = {"start_server": "target", "stop_server": "source"}.get(command["action"], "user")
        assert record.key.decode() == command[field]
    assert worker.metric("pdma_energy_joules_total") == pytest.approx(
        3.6e6 * summarize(expected)["energy_kwh"]
    )
    assert worker.metric("pdma_power_watts") == pytest.approx(last.power_w)
    assert worker.metric("pdma_powered_servers") == last.powered_servers

    def stopped(worker):
        return {s["id"] for s in worker.ready().json("/v1/servers")["servers"] if s["power"] == "stopped"}

    before = stopped(worker)
    assert before
    assert worker.terminate() == 0
    damage_the_checkpoint(deployment)
    assert deployment.recover(city / "stations.csv", "--write", power__enabled="true").status == 0
    assert stopped(deployment.worker(city / "stations.csv", power__enabled="true")) == before
