"""What can be told of the Dockerfile, the manifests and the Compose file without running them."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from pdma_stream.events import KINDS
from pdma_stream.service.log.layout import layout_for
from pdma_stream.service.topics import OUTPUTS, config_of
from pdma_stream.service.worker import member
from pdma_stream.settings.service import Kafka
from pdma_stream.settings.sources import load_settings
from pdma_stream.wire.topics import Topics
from tests.support.local_pods import OUR_IMAGE, instructions
from tests.support.manifests import CHECKOUT, containers, port_number

COMPOSE = CHECKOUT / "deploy" / "compose.yaml"
CUSTOM_KINDS = ("KafkaTopic", "ServiceMonitor", "PrometheusRule")
each_overlay = pytest.mark.parametrize("overlay", ["base", "production", "demo", "orchestrator", "bridge"])


def check(tool, *arguments):
    result = subprocess.run(
        [Path(sys.executable).with_name(tool), *arguments], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def selects(selector, pod):
    return selector.items() <= pod["metadata"]["labels"].items()


def test_the_dockerfile_passes_hadolint_and_ends_as_no_root():
    check("hadolint", "--failure-threshold", "style", CHECKOUT / "Dockerfile")
    assert [rest for verb, rest in instructions() if verb == "USER"] == ["10001:10001"]


@each_overlay
def test_every_built_in_kind_is_strictly_valid(render, overlay):
    for resource in render(overlay):
        if resource["kind"] not in CUSTOM_KINDS:
            kubernetes_validate.validate(resource, "1.31", strict=True)


@each_overlay
def test_pods_are_restricted_read_only_and_sized(render, overlay):
    version = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["version"]
    for namespace in render(overlay).of_kind("Namespace"):
        assert namespace["metadata"]["labels"]["pod-security.kubernetes.io/enforce"] == "restricted"
    for pod in render(overlay).pods().values():
        spec = pod["spec"]
        assert spec["securityContext"]["runAsNonRoot"]
        assert spec["securityContext"]["runAsUser"] > 0
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert spec["enableServiceLinks"] is False
        assert spec["automountServiceAccountToken"] is ("serviceAccountName" in spec)
        assert not any(key.startswith("host") for key in spec)
        assert all(volume.keys() <= {"name", "configMap", "secret", "emptyDir"} for volume in spec["volumes"])
        for container in containers(pod):
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
            assert container["resources"]["requests"].keys() == {"cpu", "memory"}
            assert "memory" in container["resources"]["limits"]
            assert {"name": "scratch", "mountPath": "/tmp"} in container["volumeMounts"]
            if container["image"].startswith(OUR_IMAGE):
                assert container["image"] == OUR_IMAGE + version


@pytest.mark.parametrize(
    ("edited", "applied"),
    [
        ("production", "production"),
        ("production", "orchestrator"),
        ("orchestrator", "orchestrator"),
        ("production", "bridge"),
        ("bridge", "bridge"),
        ("demo", "demo"),
    ],
)
@pytest.mark.not_quick
def test_one_images_entry_reaches_all_our_containers(render, tmp_path, edited, applied):
    for folder in ("deploy", "grafana"):
        shutil.copytree(CHECKOUT / folder, tmp_path / folder)
    overlays = tmp_path / "deploy" / "k8s"
    with (overlays / edited / "kustomization.yaml").open("a") as file:
        file.write("images: [{name: pdma-stream, newName: example.org:5000/edge/pdma, newTag: '7'}]\n")

    def images(manifests):
        return [container["image"] for pod in manifests.pods().values() for container in containers(pod)]

    before, after = render(applied), render(applied, overlays)
    assert images(after) == [
        "example.org:5000/edge/pdma:7" if image.startswith(OUR_IMAGE) else image for image in images(before)
    ]
    # The template of the users' pods names the operator's own service, so it must stay as it was written.
    assert after.of_kind("ConfigMap") == before.of_kind("ConfigMap")


@each_overlay
def test_every_reference_leads_somewhere(render, overlay):
    manifests = render(overlay)
    own = manifests.named("pdma", "Deployment")["metadata"]["namespace"]
    assert manifests.named(own, "Namespace")
    for resource in manifests:
        if resource["kind"] not in ("Namespace", "KafkaTopic") and "Role" not in resource["kind"]:
            assert resource["metadata"]["namespace"] == own
    for pod in manifests.pods().values():
        volumes = pod["spec"]["volumes"]
        assert all(manifests.config_map(volume["configMap"]) for volume in volumes if "configMap" in volume)
        for container in containers(pod):
            manifests.variables(container)
            assert {mount["name"] for mount in container["volumeMounts"]} <= {v["name"] for v in volumes}
    for service in manifests.of_kind("Service"):
        (pod,) = [pod for pod in manifests.pods().values() if selects(service["spec"]["selector"], pod)]
        for port in service["spec"]["ports"]:
            assert port_number(pod["spec"]["containers"][0], port["targetPort"]) == port["port"]
    (budget,) = manifests.of_kind("PodDisruptionBudget")
    assert selects(budget["spec"]["selector"]["matchLabels"], manifests.pods()["pdma"])


@each_overlay
def test_a_worker_outwaits_an_outage_and_has_time_to_stop(render, overlay):
    spec = render(overlay).pods()["pdma"]["spec"]
    timeout = render(overlay).variables(spec["containers"][0])["PDMA_KAFKA_CONNECT_TIMEOUT_S"]
    assert Kafka(connect_timeout_s=timeout).connect_timeout_s > 7 * 86_400
    assert (
        spec["terminationGracePeriodSeconds"]
        > member._LAST_CHECKPOINT_S + member._LAST_TABLE_WRITES_S + member._LEAVE_GROUP_S
    )


@each_overlay
def test_the_network_policy_lets_workers_reach_kafka_and_each_other(render, overlay):
    pods, (policy,) = render(overlay).pods(), render(overlay).of_kind("NetworkPolicy")
    variables = render(overlay).variables(pods["pdma"]["spec"]["containers"][0])

    def allows(direction, side, variable, pod=None):
        port = {"port": int(variables[variable].rpartition(":")[2]), "protocol": "TCP"}
        return any(
            side not in rule
            or (
                pod
                and any(
                    selects(p["podSelector"]["matchLabels"], pod) for p in rule[side] if "podSelector" in p
                )
            )
            for rule in policy["spec"][direction]
            if port in rule["ports"]
        )

    assert selects(policy["spec"]["podSelector"]["matchLabels"], pods["pdma"])
    assert allows("egress", "to", "PDMA_BROKER")
    assert allows("egress", "to", "PDMA_API_ADVERTISE", pods["pdma"])
    let_in = {name for name, pod in pods.items() if allows("ingress", "from", "PDMA_HTTP", pod)}
    assert let_in == pods.keys() & {"pdma", "prometheus"}


@pytest.mark.not_quick
def test_the_bridge_can_be_laid_over_the_orchestrator(render, tmp_path):
    for folder in ("deploy", "grafana"):
        shutil.copytree(CHECKOUT / folder, tmp_path / folder)
    listing = tmp_path / "deploy" / "k8s" / "bridge" / "kustomization.yaml"
    listing.write_text(listing.read_text().replace("- ../production", "- ../orchestrator"))
    assert render("bridge", listing.parents[1]).pods().keys() == {"pdma", "pdma-kube", "pdma-bridge"}


def test_strimzi_topics_are_those_that_a_worker_would_create(render):
    topics = Topics()
    settings = load_settings(CHECKOUT / "deploy/k8s/base/settings.toml", [], {})
    wanted = {topics[name]: {} for name in (*KINDS, *OUTPUTS)}
    wanted |= {topics[name]: config_of(name, settings.kafka) for name in (*layout_for(1).topics, "routes")}
    durable = {"min.insync.replicas": "2", "unclean.leader.election.enable": "false"}
    assert {t["metadata"]["name"]: t["spec"] for t in render("production").of_kind("KafkaTopic")} == {
        name: {"partitions": 1, "replicas": 3, "config": config | durable} for name, config in wanted.items()
    }, "run scripts/kafka_topics.py"


def test_production_is_scraped_and_has_the_alerts(render):
    production = render("production")
    alerts = yaml.safe_load((CHECKOUT / "grafana" / "alerts.yaml").read_text())
    rule = production.named("pdma", "PrometheusRule")
    assert rule["spec"] == alerts, "run deploy/k8s/production/write-prometheus-rule"
    monitor, service = production.named("pdma", "ServiceMonitor")["spec"], production.named("pdma", "Service")
    assert selects(monitor["selector"]["matchLabels"], service)
    assert [end["port"] for end in monitor["endpoints"]] == [
        port["name"] for port in service["spec"]["ports"]
    ]


def test_compose_is_valid_and_publishes_on_loopback_only():
    check("check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE)
    services = yaml.safe_load(COMPOSE.read_text())["services"].values()
    assert {port.split(":")[0] for service in services for port in service.get("ports", ())} == {"127.0.0.1"}


def test_compose_runs_the_containers_of_the_demo_overlay(render):
    demo, services = render("demo"), yaml.safe_load(COMPOSE.read_text())["services"]
    services["scheduler"] = services.pop("pdma")
    wanted = {c["name"]: (c, pod["spec"]["volumes"]) for pod in demo.pods().values() for c in containers(pod)}
    assert services.keys() == wanted.keys()
    for name, (container, volumes) in wanted.items():
        service = services[name]
        assert service["image"] == container["image"]
        assert service.get("command") == container.get("command", container.get("args"))

        lines = [line for file in service.get("env_file", ()) for line in _lines(COMPOSE.parent / file)]
        variables = dict(line.split("=", 1) for line in lines) | service.get("environment", {})
        alone = {k: v for k, v in demo.variables(container).items() if k != "PDMA_API_ADVERTISE"}
        assert variables == alone

        mounted = _mounted_files(service)
        maps = {volume["name"]: volume["configMap"] for volume in volumes if "configMap" in volume}
        for mount in (mount for mount in container["volumeMounts"] if mount["name"] in maps):
            for file, text in demo.config_map(maps[mount["name"]]).items():
                if file != "stations.csv":  # The base's, for which the demo has the city's.
                    assert mounted[Path(mount["mountPath"], file)].read_text() == text


def _lines(file):
    return [line for line in file.read_text().splitlines() if not line.startswith("#")]


def _mounted_files(service):
    files = {}
    for source, target, *_ in (v.split(":") for v in service.get("volumes", ()) if v.startswith(".")):
        path = COMPOSE.parent / source
        files |= {Path(target, f.name): f for f in path.iterdir()} if path.is_dir() else {Path(target): path}
    return files
