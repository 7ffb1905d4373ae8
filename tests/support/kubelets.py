"""A stand-in for the kubelets. It only sets statuses, and notes which pods a real one would turn away."""

import asyncio
import json
import ssl
import threading
from collections import defaultdict
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address

import aiohttp

from pdma_stream.kube.objects import LAT, LON, USER, ZONE, requests_of

_MERGE = {"Content-Type": "application/strategic-merge-patch+json"}


def node(name, memory_gb=16, lat=0, lon=0, cores=8, zone=None):
    room = {"cpu": str(cores), "memory": f"{memory_gb:g}Gi", "pods": "110"}
    labels = {"kubernetes.io/hostname": name} | ({ZONE: zone} if zone else {})
    metadata = {"name": name, "labels": labels, "annotations": {LAT: str(lat), LON: str(lon)}}
    status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
    return {"metadata": metadata, "status": status}


class Kubelets(ExitStack):
    """Of these nodes, which it registers and later removes. It has a thread of its own."""

    def __init__(self, control_plane, nodes):
        super().__init__()
        self._config = json.loads(control_plane.admin.read_text())
        self._nodes = {each["metadata"]["name"]: each for each in nodes}
        self.gets_ready, self.linger_s = lambda pod: True, 0
        self.dead, self.pods, self.created = set(), {}, []
        self.overcommitted = []
        """The pods that a kubelet would have turned away."""
        self._on_node, self._handled, self._tasks = defaultdict(dict), set(), set()

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        thread.start()
        self.callback(thread.join)
        self.callback(self._loop.call_soon_threadsafe, self._loop.stop)
        self.wait(self._open())
        self.callback(lambda: self.wait(self._close()))
        return self

    def wait(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def of_users(self, namespace):
        """Each user's pods' nodes, whatever state the pods are in."""
        nodes = defaultdict(list)
        for pod in list(self.pods.values()):
            if pod["metadata"]["namespace"] == namespace and USER in pod["metadata"].get("annotations", {}):
                nodes[pod["metadata"]["annotations"][USER]].append(pod["spec"]["nodeName"])
        return {user: sorted(names) for user, names in nodes.items()}

    def set_alive(self, name, is_alive):
        (self.dead.discard if is_alive else self.dead.add)(name)
        status = {"conditions": [{"type": "Ready", "status": "True" if is_alive else "Unknown"}]}
        self.wait(self.call("PATCH", f"/api/v1/nodes/{name}/status", {"status": status}))

    def cordon(self, name, is_cordoned=True):
        self.wait(self.call("PATCH", f"/api/v1/nodes/{name}", {"spec": {"unschedulable": is_cordoned}}))

    def set_status(self, pod, **status):
        self.wait(self.call("PATCH", f"{_path(pod)}/status", {"status": status}))

    def look_again(self):
        """At the pods that did not get Ready."""
        self._loop.call_soon_threadsafe(lambda: [self._see(pod) for pod in list(self.pods.values())])

    async def call(self, method, path, body=None):
        headers = _MERGE if method == "PATCH" else {"Content-Type": "application/json"}
        while True:
            with suppress(aiohttp.ClientError):
                async with (
                    self._slots,
                    self._session.request(
                        method, path, data=body and json.dumps(body), headers=headers
                    ) as reply,
                ):
                    if reply.status not in (403, 429) and reply.status < 500:
                        return await reply.json()
            await asyncio.sleep(0.3)

    async def _open(self):
        cluster, token = self._config["clusters"][0]["cluster"], self._config["users"][0]["user"]["token"]
        connector = aiohttp.TCPConnector(
            ssl=ssl.create_default_context(cafile=cluster["certificate-authority"])
        )
        self._session = aiohttp.ClientSession(
            cluster["server"],
            headers={"Authorization": f"Bearer {token}"},
            connector=connector,
            timeout=aiohttp.ClientTimeout(),
            read_bufsize=2**20,
        )
        self._slots = asyncio.Semaphore(32)
        await asyncio.gather(*(self.call("POST", "/api/v1/nodes", each) for each in self._nodes.values()))
        self._spawn(self._watch())

    async def _close(self):
        for task in list(self._tasks):
            task.cancel()
        await asyncio.gather(
            *(self.call("DELETE", _path(p), {"gracePeriodSeconds": 0}) for p in list(self.pods.values()))
        )
        await asyncio.gather(*(self.call("DELETE", f"/api/v1/nodes/{name}") for name in self._nodes))
        await self._session.close()

    def _spawn(self, work):
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)

    async def _watch(self):
        while True:
            listed = await self.call("GET", "/api/v1/pods")
            for uid in self.pods.keys() - {pod["metadata"]["uid"] for pod in listed["items"]}:
                self._forget(self.pods[uid])
            for pod in listed["items"]:
                self._see(pod)
            since = {"watch": "1", "resourceVersion": listed["metadata"]["resourceVersion"]}
            with suppress(aiohttp.ClientError):
                async with self._session.get("/api/v1/pods", params=since) as reply:
                    async for line in reply.content:
                        event = json.loads(line)
                        if event.get("type") in ("ADDED", "MODIFIED", "DELETED"):
                            (self._forget if event["type"] == "DELETED" else self._see)(event["object"])
            await asyncio.sleep(0.3)

    def _forget(self, pod):
        self.pods.pop(pod["metadata"]["uid"], None)
        self._on_node[pod["spec"].get("nodeName")].pop(pod["metadata"]["uid"], None)

    def _see(self, pod):
        uid, name = pod["metadata"]["uid"], pod["spec"].get("nodeName")
        if name not in self._nodes:
            return
        if uid not in self.pods:
            self.created.append(pod)
            self._on_node[name][uid] = requests_of(pod["spec"]).gb
            if sum(self._on_node[name].values()) > float(
                self._nodes[name]["status"]["allocatable"]["memory"][:-2]
            ):
                self.overcommitted.append(pod["metadata"]["name"])
        self.pods[uid], is_ending = pod, "deletionTimestamp" in pod["metadata"]
        if (
            name not in self.dead
            and (uid, is_ending) not in self._handled
            and (is_ending or self.gets_ready(pod))
        ):
            self._handled.add((uid, is_ending))
            self._spawn(self._end(pod) if is_ending else self._run(pod, len(self._handled)))

    async def _run(self, pod, number):
        address = str(IPv4Address("10.244.0.1") + number)  # Nothing ever dials it.
        status = {"phase": "Running", "podIP": address, "podIPs": [{"ip": address}]}
        await self.call(
            "PATCH",
            f"{_path(pod)}/status",
            {"status": status | {"conditions": [{"type": "Ready", "status": "True"}]}},
        )

    async def _end(self, pod):
        await asyncio.sleep(self.linger_s)
        await self.call("DELETE", _path(pod), {"gracePeriodSeconds": 0})


def _path(pod):
    return f"/api/v1/namespaces/{pod['metadata']['namespace']}/pods/{pod['metadata']['name']}"
