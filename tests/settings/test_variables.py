"""`PDMA_*` variables that nothing reads."""

import json
import sys
from unittest import mock

import pytest
import typer

from pdma_producers.cli import app as replay_app
from pdma_stream import options
from pdma_stream.cli.main import main
from tests.support.command import pdma
from tests.support.service import Program

SECRET = "hunter2"
NO_STATIONS = "--stations FILE is needed"  # A worker that says this has accepted its variables.
NEAR_MISSES = [
    "PDMA_SHADDOW",
    "PDMA_SHADOW_MODE",
    "PDMA_SHADOWMODE",
    "PDMA_SHADOWS",
    "PDMA_SAHDOW",
    "PDMA_SHADO",
    "PDMA_ENABLE_SHADDOW",
    "pdma_shadow",
    "PDMA_shadow",
    "PDMA_SHADOW__",
    "PDMA___SHADOW",
    "PDMA_SHADOW ",
    "PDMA-SHADOW",
    "PMDA_SHADOW",
]
LINK_ENDINGS = ["SERVICE_HOST", "SERVICE_PORT", "SERVICE_PORT_HTTP_API", "PORT", "PORT_80_TCP"]
LINK_ENDINGS += ["PORT_80_TCP_PROTO", "PORT_53_UDP_PORT", "PORT_80_TCP_ADDR"]


def serve(**variables):
    with mock.patch("pdma_stream.json_logging.log_as_json"):  # It would replace pytest's handlers.
        return pdma("serve", **variables).error()


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_near_miss_of_shadow_stops_a_worker_and_other_commands_warn(name, caplog):
    error = serve(**{name: SECRET})
    assert name in error
    assert "did you mean PDMA_SHADOW?" in error
    caplog.clear()
    assert pdma("settings", **{name: SECRET}).status == 0
    [warning] = caplog.messages
    assert warning.endswith("the nearest is PDMA_SHADOW")
    assert SECRET not in error + warning


@pytest.mark.parametrize(
    ("name", "nearest"),
    [
        ("PDMA_DELAY_TRESHOLD_MS", "PDMA_DELAY_THRESHOLD_MS"),
        ("PDMA_BROKERS", "PDMA_BROKER"),
        ("PDMA_PASSWORD", "PDMA_KAFKA_PASSWORD"),
        ("PDMA_HTTP_PORT", "PDMA_HTTP"),
        ("pdma_policy", "PDMA_POLICY"),
        ("PDMA_SHOW_REPORT", "PDMA_REPORT"),
    ],
)
def test_any_other_unknown_variable_is_named_with_the_nearest_spelling(name, nearest, caplog):
    assert serve(**{name: SECRET}).startswith(NO_STATIONS)
    assert caplog.messages == [f"{name} is no setting or flag, and is ignored; the nearest is {nearest}"]


@pytest.mark.parametrize("service", ["PDMA", "PDMA_KAFKA", "PDMA_SHADOW"])
def test_the_variables_that_kubernetes_makes_for_a_service_are_harmless(service, caplog):
    assert serve(**{f"{service}_{ending}": "80" for ending in LINK_ENDINGS}).startswith(NO_STATIONS)
    assert caplog.messages == []


def test_a_services_port_is_known_by_its_value_too(caplog):
    assert serve(PDMA_KAFKA_PORT="tcp://10.96.0.7:9092").startswith(NO_STATIONS)
    assert caplog.messages == []


def test_a_worker_that_is_in_shadow_only_warns_of_a_near_miss(caplog):
    assert serve(PDMA_SHADOW="true", PDMA_SHADOW_PREFIX="x").startswith(NO_STATIONS)
    assert caplog.messages[0].startswith("PDMA_SHADOW_PREFIX is no setting")


def test_the_variables_of_other_commands_and_other_programs_are_harmless(caplog):
    assert serve(PDMA_SPEED="6", PDMA_JOBS="2", SHADOW="1", APP_SHADOW="1").startswith(NO_STATIONS)
    assert caplog.messages == []


def test_a_doubled_underscore_that_is_read_as_a_single_one_still_sets_shadow(caplog):
    assert "\nshadow = true\n" in pdma("settings", PDMA__SHADOW="true").stdout
    assert serve(PDMA__SHADOW="true").startswith(NO_STATIONS)
    assert caplog.messages == []


def variables_of(command):
    yield from (parameter.envvar for parameter in command.params if parameter.envvar)
    for subcommand in getattr(command, "commands", {}).values():
        yield from variables_of(subcommand)


def test_the_known_variables_are_those_of_all_commands_flags():
    with mock.patch.object(sys, "argv", ["pdma"]), mock.patch.object(options, "run_app") as run_app:
        main()
    apps = [run_app.call_args.args[0], replay_app]
    in_use = {name for app in apps for name in variables_of(typer.main.get_command(app))}
    assert in_use == options.FLAG_VARIABLES


def test_a_worker_warns_of_variables_and_settings_in_json(tmp_path):
    variables = {"PDMA_BROKERS": SECRET, "PDMA_TIME_PRESENCE_S": "30"}
    worker = Program([sys.executable, "-m", "pdma_stream", "serve"], tmp_path / "log", variables)
    assert worker.wait() == 2
    *warnings, error = worker.log.splitlines()
    assert NO_STATIONS in error
    assert [(line["level"], line["message"].split()[0]) for line in map(json.loads, warnings)] == [
        ("warning", "PDMA_BROKERS"),
        ("warning", "time.presence_s"),
    ]
