"""The operator's commands, from the shell to real workers and back."""

import time

import pytest

from pdma_stream import Settings, load_scenario, simulate
from pdma_stream.traces.write import write_scenario
from tests.support.command import pdma
from tests.support.fleet import Fleet, write_stations
from tests.support.releases import later_release
from tests.support.service import wait_for
from tests.support.ticker import Ticker
from tests.support.worlds import START, random_scenario, with_controls, with_maintenance, with_needs


@pytest.mark.parametrize("regions", [1, 4])
def test_a_replay_with_controls_gives_the_simulators_commands_through_a_kill(deployment, tmp_path, regions):
    world = with_controls(with_maintenance(with_needs(random_scenario(5), 5, regions=regions), 5), 5)
    write_scenario(world, folder := tmp_path / "world")
    ticks = list(simulate(load_scenario(folder, Settings())))
    assert {"manual", "forget"} <= {command.reason for tick in ticks for command in tick.commands}
    assert any(tick.is_frozen for tick in ticks)
    worker = deployment.worker(folder / "stations.csv").ready()
    deployment.replay(folder, speed=400)
    deployment.await_tick(START + 600)
    worker.kill()
    deployment.worker(folder / "stations.csv")
    deployment.await_tick(ticks[-1].figures.time, regions)
    assert sorted(deployment.commands()) == sorted(c.to_json() for tick in ticks for c in tick.commands)


@pytest.mark.apache_kafka
def test_a_freeze_from_the_shell_holds_in_four_regions_through_a_kill_and_an_upgrade(deployment, tmp_path):
    stations = write_stations(tmp_path / "stations.csv", 4)
    settings = {"time__interval_s": 2, "clock__allowance_s": 0.2, "policy": "nearest"}
    workers = [deployment.worker(stations, **settings) for _ in range(2)]

    def moves(since, until=float("inf")):
        commands = deployment.messages("commands")
        return [each for each in commands if each["action"] != "place" and since <= each["time"] < until]

    def run_on():
        deployment.await_tick(time.time() + 4, regions=4)

    with Fleet(deployment, 30):
        wait_for(lambda: moves(0) and deployment.messages("ticks")[-1].get("live"), "moves on a live feed")
        frozen = deployment.steer("freeze", "--by", "kim")
        assert (frozen.status, frozen.stdout[:42]) == (0, "Frozen in all 4 regions, from the tick at "), (
            frozen
        )
        [sent] = deployment.records("controls")
        ticks = {(tick["region"], tick["time"]): tick for tick in deployment.messages("ticks")}
        [began] = {at for (_, at), tick in ticks.items() if "controls" in tick}
        # No tick that fell after Kafka had the control went without it.
        assert began - 2 <= sent.timestamp / 1000 + 0.5

        workers[0].kill()
        run_on()
        new = deployment.worker(stations, variables=later_release(tmp_path / "later"), **settings).ready()
        wait_for(lambda: "What differs: the release" in new.log, "the new worker to wait")
        workers[1].kill()
        wait_for(lambda: new.metric("pdma_region_owned") == 4, "the new release to take over")
        run_on()
        assert "the scheduler is frozen by 'kim'" in "".join(new.json("/v1/servers")["problems"])
        resumed_at = time.time()
        assert deployment.steer("resume").status == 0
        wait_for(lambda: moves(resumed_at), "moves after the resume")
    assert moves(began, resumed_at) == []
    assert all(
        tick.get("frozen") for tick in deployment.messages("ticks") if began <= tick["time"] < resumed_at
    )


def test_each_command_says_what_became_of_it(deployment, tmp_path):
    stations = tmp_path / "stations.csv"
    stations.write_text("id,lat,lon,region,memory_gb\na,0,0,w,16\nb,0,0.1,w,8\nc,0,0.2,e,8\nd,0,0.3,e,4\n")
    assert "no worker has run" in deployment.steer("freeze").error()
    worker = deployment.worker(stations, policy="never").ready()
    deployment.send("links", [{"a": a, "b": b, "ms": 10} for a, b in ("ab", "bc", "cd")])

    def said(*arguments):
        done = deployment.steer(*arguments)
        assert done.status == 0, done.stderr
        return done.stdout

    def server_of(user):
        return worker.json(f"/v1/users/{user}")["server"]

    with Ticker(deployment, {"ann": "a", "bob": "a"}) as ticker:
        deployment.await_tick(START + 60, regions=2)
        assert said("move", "ann", "c", "--hold", "9h").startswith("The service of ann is to run on c, from")
        assert server_of("ann") == "c"
        assert deployment.steer("move", "bob", "d").error(1).startswith("refused for 'bob' (not_lent): ")
        assert (
            deployment.steer("move", "ann ", "b").error(1)
            == "refused for 'ann ' (unknown_user): no tick knows this user"
        )
        assert deployment.steer("drain", "z").error() == "rejected: server must be a known station, not 'z'"

        blocked = deployment.steer("drain", "c", "--wait")
        assert blocked.error(1).startswith(
            "the drain of c is blocked: 1 service kept there by an operator's move"
        )
        assert said("undrain", "c").startswith("c is up, from the tick at 2008-")
        said("move", "ann", "c")
        progress = said("drain", "c", "--wait").splitlines()
        assert progress[1].endswith("draining: 1 service left")
        assert progress[-1].endswith("drained: nothing runs on it, or is on its way there")
        assert server_of("ann") == "a"

        history = pdma("explain", "ann", "--history", "--http", worker.http).stdout.splitlines()[-4:]
        assert [line[27:] for line in history[1:]] == [
            "place on a (new: the user had no service)",
            "migrate from a to c (manual: an operator asked for it)",
            "migrate from c to a (drain: its server was draining)",
        ]
        del ticker.places["ann"]
        deployment.await_tick(ticker.now + 120, regions=2)
        assert said("forget", "ann").startswith("Forgot ann")
        assert worker.get("/v1/users/ann")[0] == 404

        assert " until 2008-" in said("freeze", "--for", "1h30m")
        ticker.is_paused = True
        deployment.await_tick(ticker.now, regions=2)
        time.sleep(1)
        assert "no tick has run" in deployment.steer("resume", "--timeout", "2s").error(1)
    assert all("@" in control["by"] for control in deployment.messages("controls"))


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (
            ["move", "ann", "b", "--hold", "ten"],
            "--hold takes a time such as 90s, 10m, 1h30m or 2d, not 'ten'",
        ),
        (["freeze", "--for", "0m"], "--for takes a time such as 90s, 10m, 1h30m or 2d, not '0m'"),
        (["freeze", "--timeout", "-1"], "--timeout takes a time such as 90s, 10m, 1h30m or 2d, not '-1'"),
        (["forget", ""], "USER takes 1 to 128 printable characters, not ''"),
        (["drain", "a", "--by", "a\tb"], "--by takes 1 to 128 printable characters, not 'a\\tb'"),
        (["resume", "--broker", "a b"], "--broker takes HOST:PORT, not 'a b'"),
    ],
)
def test_bad_arguments_are_named_before_anything_is_sent(arguments, error):
    assert pdma(*arguments).error() == error
