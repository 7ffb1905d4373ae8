"""Every overlay on a real control plane, with bare stand-ins for the operators' resources."""

import gzip
import shutil

from tests.support.kubelets import Kubelets, node
from tests.support.manifests import CHECKOUT
from tests.support.service import wait_for


def bare_definition(group, kind):
    plural, schema = f"{kind.lower()}s", {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    version = {"name": "v1", "served": True, "storage": True, "schema": {"openAPIV3Schema": schema}}
    spec = {
        "group": group,
        "scope": "Namespaced",
        "names": {"kind": kind, "plural": plural},
        "versions": [version],
    }
    metadata = {"name": f"{plural}.{group}"}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": metadata,
        "spec": spec,
    }


def stations(count):
    rows = (
        f"site-{n:06},{37 + n * 7919 % 100_003 / 1e5:.6f},{-122 - n * 104_729 % 100_003 / 1e5:.6f},24000,80"
        for n in range(count)
    )
    return "\n".join(["id,lat,lon,mips,memory_gb", *rows, ""])


def test_overlays_are_admitted_and_a_rollout_is_harmless_or_finishes(control_plane, tmp_path):
    for folder in ("deploy", "grafana"):
        shutil.copytree(CHECKOUT / folder, tmp_path / folder)
    overlays, kubectl = tmp_path / "deploy" / "k8s", control_plane.kubectl
    kubectl("create", "namespace", "kafka")
    kubectl("create", "-f", "-", given=bare_definition("kafka.strimzi.io", "KafkaTopic"))
    for kind in ("ServiceMonitor", "PrometheusRule"):
        kubectl("create", "-f", "-", given=bare_definition("monitoring.coreos.com", kind))
    kubectl("wait", "--for=condition=Established", "crd", "--all")

    def apply(overlay, *flags):
        result = kubectl("apply", *flags, "-k", overlays / overlay, check=False)
        return result.returncode, result.stderr

    def workers():
        pods = control_plane.items("pods", "-n", "pdma", "-l", "app.kubernetes.io/name=pdma")
        return {pod["metadata"]["name"]: pod for pod in pods if "deletionTimestamp" not in pod["metadata"]}

    def rolls_out(namespace, *names):
        for name in names:
            kubectl("-n", namespace, "rollout", "status", f"deployment/{name}", "--timeout=120s")

    def has_its_files(pod):
        """As a kubelet would require."""
        names = {
            each["metadata"]["name"]
            for each in control_plane.items("configmaps", "-n", pod["metadata"]["namespace"])
        }
        return all(v["configMap"]["name"] in names for v in pod["spec"]["volumes"] if "configMap" in v)

    with Kubelets(control_plane, [node("one", 64), node("two", 64)]) as kubelets:
        for name in ("one", "two"):
            wait_for(lambda name=name: not kubectl("get", "node", name, "-o=jsonpath={.spec.taints}").stdout)
        for overlay in ("base", "demo", "production", "orchestrator", "bridge"):
            assert apply(overlay) == (0, "")
        rolls_out("pdma", "pdma", "pdma-kube", "pdma-bridge")
        with (overlays / "demo" / "variables.env").open("a") as variables:
            variables.write("PDMA_SEED=1\n")
        assert apply("demo") == (0, "")
        rolls_out("pdma-demo", "pdma", "replay", "orchestrator", "kafka", "prometheus", "grafana")

        kubelets.gets_ready = has_its_files
        wait_for(lambda: len(workers()) == 2)
        before = workers()
        (overlays / "base" / "stations.csv").write_text(stations(10_000))
        assert "Too long" in apply("production")[1]
        wait_for(lambda: len(workers()) == 4, "pods that cannot start")
        assert kubectl(
            "-n", "pdma", "rollout", "status", "deployment/pdma", "--timeout=3s", check=False
        ).returncode
        assert before.keys() <= workers().keys()
        assert apply("production", "--server-side", "--force-conflicts") == (0, "")
        kubelets.look_again()
        rolls_out("pdma", "pdma")

        lost = next(iter(workers().values()))
        kubelets.set_alive(lost["spec"]["nodeName"], False)
        (overlays / "base" / "stations.csv.gz").write_bytes(gzip.compress(stations(60_000).encode()))
        listing = overlays / "base" / "kustomization.yaml"
        listing.write_text(listing.read_text().replace("stations.csv]", "stations.csv=stations.csv.gz]"))
        wait_for(
            lambda: kubectl("get", "node", lost["spec"]["nodeName"], "-o=jsonpath={.spec.taints}").stdout
        )
        assert apply("production", "--server-side", "--force-conflicts") == (0, "")
        rolls_out("pdma", "pdma")
        assert "deletionTimestamp" in kubelets.pods[lost["metadata"]["uid"]]["metadata"]
