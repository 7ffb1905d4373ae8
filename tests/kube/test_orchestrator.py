"""`pdma kube` on a real control plane and under the shipped rights, with commands written by the test."""

import json
import re
import time
from itertools import count

import pytest
import yaml

from pdma_stream.kube.objects import DELAY_MS, TIER, USER, pod_name, service_name
from tests.support.command import pdma
from tests.support.control_plane import CHECKOUT, TEMPLATE
from tests.support.kubelets import Kubelets, node
from tests.support.monitoring import Prometheus, queries, require_prometheus
from tests.support.site import Site

ODD = "$(HOME) ../Zoë 東京 " + "x" * 100


@pytest.fixture
def site(control_plane, deployment):
    """Three nodes with room for two services each."""
    nodes = [node("a", lat=37.5, lon=-122.25, zone="west"), node("b"), node("c"), node("plain")]
    del nodes[-1]["metadata"]["annotations"]
    with Kubelets(control_plane, nodes) as kubelets:
        yield Site(control_plane, deployment, kubelets)
        assert kubelets.refused == []


def test_moves_failures_and_what_is_reported(site, pytestconfig, tmp_path):
    """The checks share one control plane, which is slow to start. Each goes on from the one before it."""
    require_prometheus(pytestconfig)
    check_annotated_nodes_become_stations(site, tmp_path / "stations.csv")
    placing = site.command(ODD, "a")
    check_a_dry_run_changes_nothing(site)

    orchestrator = site.start("--ready-timeout", 6, "--node-grace", 2).ready()
    prometheus = Prometheus(orchestrator.http, tmp_path, job="pdma-kube")
    site.deployment.callback(prometheus.kill)
    check_a_placed_service_can_be_reached(site, placing)
    move = check_the_old_pod_serves_until_its_copy_is_ready(site)
    check_a_copy_that_is_never_ready_is_given_up(site)
    check_repeated_and_malformed_commands_are_skipped(site, repeats=[placing, move])
    check_a_terminating_pods_memory_is_waited_for(site)
    check_cordoned_and_unknown_nodes_get_nothing(site)
    check_other_workloads_are_reported(site)
    check_deleted_and_dead_pods_are_reported(site)
    check_a_service_can_leave_a_dead_node(site)
    check_foreign_pods_and_nodes_were_left_alone(site)
    check_the_dashboard_has_data(prometheus)
    check_the_manual_lists_exactly_the_exported_metrics(orchestrator)
    assert orchestrator.terminate() == 0


def check_annotated_nodes_become_stations(site, out):
    assert pdma("kube", "stations", "--kubeconfig", site.account, "--out", out).status == 0
    assert out.read_text().splitlines() == [
        "id,lat,lon,mips,memory_gb,zone",
        "a,37.5,-122.25,24000,16,west",
        "b,0,0,24000,16,",
        "c,0,0,24000,16,",
    ]


def check_a_dry_run_changes_nothing(site):
    dry = site.start("--dry-run")
    site.until(lambda: f"would run the service of {ODD!r} on 'a'" in dry.log)
    assert dry.terminate() == 0
    assert site.kubelets.created == []
    assert site.plane.items("leases", "-n", site.namespace) == []


def check_a_placed_service_can_be_reached(site, placing):
    assert site.answer(placing) == "completed"
    assert site.endpoints(ODD) == ["a"]
    [service] = site.plane.items("services", "-n", site.namespace)
    assert service["metadata"]["annotations"][USER] == ODD
    assert service["spec"]["ports"][0]["port"] == 8080


def check_the_old_pod_serves_until_its_copy_is_ready(site):
    """Returns the command of that move."""
    services = site.plane.items("services", "-n", site.namespace)
    site.kubelets.gets_ready = lambda pod: False
    move = site.command(ODD, "b")
    copy, old = site.pod(ODD, on="b"), site.pod(ODD, on="a")
    assert copy["metadata"]["annotations"]["pdma-stream/source-address"] == old["status"]["podIP"]
    # Kubernetes would expand the $(HOME) of this user's id in a plain value.
    assert all("value" not in variable for variable in copy["spec"]["containers"][0]["env"])
    assert site.endpoints(ODD) == ["a"]
    assert "deletionTimestamp" not in old["metadata"]

    site.kubelets.gets_ready = lambda pod: True
    site.kubelets.look_again()
    assert site.answer(move) == "completed"
    assert site.endpoints(ODD) == ["b"]
    site.settles_as(**{ODD: "b"})
    assert site.plane.items("services", "-n", site.namespace) == services
    return move


def check_a_copy_that_is_never_ready_is_given_up(site):
    site.kubelets.gets_ready = lambda pod: False
    assert site.move(ODD, "c") == "failed"
    assert site.kubelets.of_users(site.namespace) == {ODD: ["b"]}
    assert site.endpoints(ODD) == ["b"]
    site.kubelets.gets_ready = lambda pod: True


def check_repeated_and_malformed_commands_are_skipped(site, repeats):
    """A repeat does not bring a service back, even after its release."""
    site.command(ODD, None)
    site.settles_as()
    for_a_server = repeats[0] | {"user": None, "action": "stop_server"}
    site.deployment.send("commands", *repeats, b"{", {"id": 7}, for_a_server)
    assert site.move("ann", "a") == "completed"
    assert site.move("bob", "a") == "completed"
    site.settles_as(ann="a", bob="a")


def check_a_terminating_pods_memory_is_waited_for(site):
    """Ann and Bob fill node a, so Cy fits only once Bob's pod has gone."""
    site.kubelets.linger_s = 2
    release, placing = site.command("bob", None, send=False), site.command("cy", "a", send=False)
    site.deployment.send("commands", release, placing)
    assert site.answer(placing) == "completed"
    site.kubelets.linger_s = 0


def check_cordoned_and_unknown_nodes_get_nothing(site):
    site.kubelets.cordon("b")
    site.is_reported(b="draining")
    assert [site.move("ann", target) for target in ("b", "plain", "nowhere")] == ["failed"] * 3
    site.kubelets.cordon("b", False)
    site.is_reported(b="up", nowhere="down")


def check_other_workloads_are_reported(site):
    other = {"name": "x", "image": "x", "resources": {"requests": {"cpu": "500m", "memory": "1536Mi"}}}
    foreign = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "foreign"}}
    site.plane.kubectl(
        "create", "-f", "-", given=foreign | {"spec": {"nodeName": "c", "containers": [other]}}
    )
    site.until(lambda: site.last("servers", server="c", other_mips=1500, other_gb=1.5), "other workloads")


def check_deleted_and_dead_pods_are_reported(site):
    site.plane.kubectl("-n", site.namespace, "delete", "pod", site.pod("cy", on="a")["metadata"]["name"])
    site.until(lambda: site.last("placements", user="cy")["server"] is None, "a deleted pod to be reported")
    assert site.endpoints("cy") == []
    assert site.move("cy", "c") == "completed"
    site.kubelets.set_status(site.pod("cy", on="c"), phase="Failed")
    site.until(lambda: site.last("placements", user="cy")["server"] is None, "a dead pod to be reported")


def check_a_service_can_leave_a_dead_node(site):
    site.kubelets.set_alive("a", False)
    site.is_reported(a="down")
    assert site.last("servers", server="a", state="cordoned")
    assert site.move("ann", "b") == "completed"
    assert site.source_of("ann", on="b") == ""
    site.settles_as(ann="b")


def check_foreign_pods_and_nodes_were_left_alone(site):
    assert len(site.plane.items("pods", "-n", "default")) == 1
    assert not site.last("servers", server="plain")


def check_the_dashboard_has_data(prometheus):
    panels = [query for targets in queries(".+").values() for query in targets if "pdma_kube_" in query]
    assert panels
    assert [query for query in panels if not prometheus.values(query)] == []


def check_the_manual_lists_exactly_the_exported_metrics(orchestrator):
    exported = re.findall(r"^# TYPE (pdma_\w+?)(?:_created)? ", orchestrator.get("/metrics")[1], re.MULTILINE)
    listed = re.findall(r"pdma_kube_\w+", (CHECKOUT / "docs/kubernetes.md").read_text())
    assert {name.removesuffix("_total") for name in exported} == {
        name.removesuffix("_total") for name in listed
    }


def test_refusals_foreign_objects_and_a_changed_template(site, tmp_path):
    def take_name(user, kind, version, **fields):
        site.plane.kubectl("-n", site.namespace, "delete", kind, service_name(user), "--ignore-not-found")
        site.plane.create(site.namespace, kind, service_name(user), version, **fields)

    def foreign(kind):
        return [i for i in site.plane.items(kind, "-n", site.namespace) if not i["metadata"].get("labels")]

    orchestrator = site.start().ready()
    assert [site.move(*move) for move in (("ann", "a"), ("bob", "a"), ("cy", "b"))] == ["completed"] * 3

    # With its route out of reach, a service stays where it is, also after a restart.
    take_name("ann", "EndpointSlice", "discovery.k8s.io/v1", addressType="IPv4", endpoints=[])
    slices = foreign("endpointslices")
    assert site.move("ann", "c") == "failed"
    site.settles_as(ann="a", bob="a", cy="b")

    # That restart finds a copy that is Ready too, and that is listed first.
    old, site.kubelets.gets_ready = site.pod("ann", on="a")["metadata"]["name"], lambda pod: False
    name = next(name for name in (f"main-0-{seq}" for seq in count()) if pod_name("ann", name) < old)
    time.sleep(1)  # A pod's age is in whole seconds.
    site.deployment.send("commands", move := site.command("ann", "c", send=False) | {"id": name})
    site.pod("ann", on="c")
    orchestrator.kill()
    site.kubelets.gets_ready = lambda pod: True
    site.kubelets.look_again()
    site.until(lambda: site.pod("ann", on="c")["status"].get("podIPs"))
    orchestrator = site.start().ready()
    assert site.answer(move) == "failed"
    site.settles_as(ann="a", bob="a", cy="b")
    assert foreign("endpointslices") == slices

    # A release spares someone else's Service, and another region's older command does not undo it.
    take_name("bob", "Service", "v1", spec={"ports": [{"port": 1}]})
    older = site.command("cy", "c", send=False) | {"region": "east", "id": "east-1-0"}
    site.command("bob", None)
    site.command("cy", None)
    site.settles_as(ann="a")
    site.deployment.send("commands", older)
    assert site.answer(older) == "failed"
    assert len(foreign("services")) == 1

    # A pod that dies while its copy starts gets no more traffic.
    assert site.move("dan", "b") == "completed"
    site.kubelets.gets_ready = lambda pod: False
    move = site.command("dan", "c")
    site.pod("dan", on="c")
    site.kubelets.set_status(site.pod("dan", on="b"), phase="Failed")
    site.until(lambda: site.endpoints("dan") == [])
    site.kubelets.gets_ready = lambda pod: True
    site.kubelets.look_again()
    assert (site.answer(move), site.endpoints("dan")) == ("completed", ["c"])

    (tmp_path / "other.yaml").write_text(TEMPLATE.read_text().replace("8080", "9090"))
    refused = site.deployment.kube(site.account, tmp_path / "other.yaml")
    assert (refused.wait(), "Keep the ports" in refused.log, orchestrator.terminate()) == (2, True, 0)


def check_a_bad_template_is_refused_with_its_cause(site, path):
    # Each of these differs from the shipped pod in one thing, so that it has only one fault.
    without_image, as_root = (yaml.safe_load(TEMPLATE.read_text()) for _ in range(2))
    misspelt = TEMPLATE.read_text().replace("readinessProbe", "readynessProbe")
    del without_image["spec"]["containers"][0]["image"]
    as_root["spec"]["containers"][0]["securityContext"]["runAsUser"] = 0
    for text, cause in (
        (json.dumps(without_image), r"spec\.containers\[0\]\.image: Required"),
        (json.dumps(as_root), r'violates PodSecurity "restricted:latest": runAsUser=0'),
        (misspelt, r'unknown field "spec.containers\[0\].readynessProbe"'),
    ):
        path.write_text(text)
        refused = site.deployment.kube(site.account, path)
        assert refused.wait() == 2, refused.log
        assert re.search(cause, refused.log.splitlines()[-1]), refused.log


def test_crashes_a_second_instance_and_a_restart_of_the_api_server(site, tmp_path):
    kubelets = site.kubelets
    check_a_bad_template_is_refused_with_its_cause(site, tmp_path / "bad.yaml")

    first = site.start().ready()
    assert site.move("ann", "a") == "completed"
    second = site.start().ready()
    assert (first.metric("pdma_kube_leader"), second.metric("pdma_kube_leader")) == (1, 0)

    # It dies while the copy starts. Its successor goes on with the same copy.
    kubelets.gets_ready = lambda pod: False
    move = site.command("ann", "b")
    site.pod("ann", on="b")
    first.kill()
    kubelets.gets_ready = lambda pod: True
    kubelets.look_again()
    assert site.answer(move) == "completed"
    site.settles_as(ann="b")
    assert len(kubelets.created) == 2

    # It freezes while a copy starts, whose command is then superseded. Woken, it does nothing.
    kubelets.gets_ready = lambda pod: pod["spec"]["nodeName"] != "c"
    under_way = site.command("ann", "c")
    site.pod("ann", on="c")
    second.freeze()
    undone = site.command("bob", "c")
    site.command("bob", None)
    last, third = site.command("ann", "a"), site.start()
    assert [site.answer(each) for each in (under_way, undone, last)] == ["failed", "failed", "completed"]
    second.wake()
    site.until(lambda: second.metric("pdma_kube_leader") == 0)
    site.settles_as(ann="a")
    assert len(kubelets.created) == 4
    kubelets.gets_ready = lambda pod: True

    # A pod that goes while nobody acts is reported at the next start.
    assert (second.terminate(), third.terminate()) == (0, 0)
    site.plane.kubectl("-n", site.namespace, "delete", "pod", site.pod("ann", on="a")["metadata"]["name"])
    fourth = site.start()
    site.until(lambda: site.last("placements", user="ann")["server"] is None)
    assert "mark" in json.loads(site.deployment.records("placements")[-1].value)

    site.plane.api_server.kill()
    move = site.command("ann", "b")
    site.plane.start_api_server()
    assert (site.answer(move), site.endpoints("ann")) == ("completed", ["b"])
    site.settles_as(ann="b")
    assert fourth.terminate() == 0


def test_a_labelled_node_is_a_cloud_and_takes_services(control_plane, deployment, tmp_path):
    sky = node("sky", memory_gb=64)
    sky["metadata"]["labels"][TIER], sky["metadata"]["annotations"] = "cloud", {DELAY_MS: "45"}
    with Kubelets(control_plane, [node("a"), sky]) as kubelets:
        site, out = Site(control_plane, deployment, kubelets), tmp_path / "stations.csv"
        assert pdma("kube", "stations", "--kubeconfig", site.account, "--out", out).status == 0
        assert out.read_text().splitlines() == [
            "id,lat,lon,mips,memory_gb,tier,delay_ms",
            "a,0,0,24000,16,,",
            "sky,,,24000,64,cloud,45",
        ]
        site.start().ready()
        site.is_reported(sky="up")
        assert site.move("ann", "sky") == "completed"
