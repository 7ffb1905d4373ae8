"""Moves a second through `pdma kube run` on a real control plane, beside the same API calls made bare."""

import argparse
import asyncio
import tempfile
import time
from pathlib import Path

from pdma_stream.kube.objects import OURS, USER, service_name
from pdma_stream.kube.template import Template
from tests.support.control_plane import CHECKOUT, ControlPlane
from tests.support.kafka import Kafka
from tests.support.kubelets import Kubelets, node
from tests.support.service import Deployment, wait_for

TEMPLATE = CHECKOUT / "deploy/k8s/orchestrator/pod.yaml"
NODES, NAMESPACE = 100, "bench"


def until_settled(kubelets, users, step):
    wanted = {user: [f"n{(number + step) % NODES}"] for number, user in enumerate(users)}
    while kubelets.of_users(NAMESPACE) != wanted:
        time.sleep(0.25)


def through_the_orchestrator(deployment, kubelets, users, step):
    commands = [
        {
            "id": f"main-{step}-{n}",
            "region": "main",
            "time": step,
            "seq": n,
            "action": "migrate",
            "user": user,
        }
        | {"target": f"n{(n + step) % NODES}"}
        for n, user in enumerate(users)
    ]
    began = time.monotonic()
    deployment.send("commands", *commands)
    until_settled(kubelets, users, step)
    return len(users) / (time.monotonic() - began)


def bare(kubelets, users, step):
    """With aiohttp, 32 calls at once: create the copy, wait until it is Ready, switch, and delete."""
    template, pods = Template(TEMPLATE), f"/api/v1/namespaces/{NAMESPACE}/pods"
    old = {pod["metadata"]["annotations"][USER]: pod["metadata"]["name"] for pod in kubelets.pods.values()}

    async def move(number, user, slots):
        async with slots:
            copy = await kubelets.call(
                "POST", pods, template.pod(user, "bare", f"n{(number + step) % NODES}", "")
            )
            while not (address := kubelets.pods.get(copy["metadata"]["uid"], copy)["status"].get("podIP")):
                await asyncio.sleep(0.05)
            name = service_name(user)
            switch = {
                "metadata": {"name": name, "labels": OURS},
                "addressType": "IPv4",
                "endpoints": [{"addresses": [address]}],
            }
            await kubelets.call(
                "PUT", f"/apis/discovery.k8s.io/v1/namespaces/{NAMESPACE}/endpointslices/{name}", switch
            )
            await kubelets.call("DELETE", f"{pods}/{old[user]}")

    async def move_all():
        slots = asyncio.Semaphore(256)
        await asyncio.gather(*(move(number, user, slots) for number, user in enumerate(users)))

    began = time.monotonic()
    kubelets.wait(move_all())
    until_settled(kubelets, users, step)
    return len(users) / (time.monotonic() - began)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kube", description=__doc__)
    parser.add_argument("--services", type=int, default=1000)
    users = [f"user-{number}" for number in range(parser.parse_args().services)]
    nodes = [node(f"n{number}", memory_gb=16 * (len(users) // NODES + 1)) for number in range(NODES)]
    with (
        tempfile.TemporaryDirectory(prefix="pdma-kube-") as scratch,
        ControlPlane(Path(scratch) / "kubernetes") as control_plane,
        Kafka(Path(scratch) / "kafka") as kafka,
        Deployment(kafka.address, NAMESPACE, Path(scratch)) as deployment,
        Kubelets(control_plane, nodes) as kubelets,
    ):
        orchestrator = deployment.kube(control_plane.orchestrators_account(NAMESPACE), TEMPLATE).ready()
        print(f"{len(users):,} services on {NODES} nodes, until the old pods have gone")
        for step, what in enumerate(("placements", "moves", "moves"), 1):
            rate = through_the_orchestrator(deployment, kubelets, users, step)
            print(f"pdma kube run: {rate:.0f} {what} a second")
            wait_for(lambda: orchestrator.metric("pdma_kube_unfinished_commands") == 0)
        orchestrator.terminate()
        print(f"bare API calls: {bare(kubelets, users, 4):.0f} moves a second")


if __name__ == "__main__":
    main()
