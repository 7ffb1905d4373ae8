"""The cluster's pods and edge nodes, as two watches keep them."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

from pdma_stream.kube.api import ALL_NAMESPACES, NODE, POD, Api, Object
from pdma_stream.kube.objects import Node, Pod, Resources, is_edge_server, total


class Cluster:
    def __init__(self, api: Api) -> None:
        self._api = api
        self.nodes: dict[str, Node] = {}
        self._pods: dict[str, Pod] = {}
        self._on_node: defaultdict[str, dict[str, Pod]] = defaultdict(dict)
        """Both by uid."""
        self._of_user: dict[str, dict[str, Pod]] = {}
        """By name."""
        self._listed = {NODE: asyncio.Event(), POD: asyncio.Event()}
        self._node_changed: dict[str, asyncio.Event] = {}
        self.on_user: Callable[[str], None] = lambda user: None
        self.on_node: Callable[[str], None] = lambda node: None
        """Called when one of a user's pods changes, and when a node or its other workloads do."""

    async def watch(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._api.follow(NODE, self._set_nodes, self._set_node))
            tasks.create_task(self._api.follow(POD, self._set_pods, self._set_pod, namespace=ALL_NAMESPACES))

    async def until_listed(self) -> None:
        for listed in self._listed.values():
            await listed.wait()

    async def until(self, node: str, condition: Callable[[], bool], deadline: float) -> None:
        """Or the deadline. The condition may depend on this node and on its pods."""
        with suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                while not condition():
                    await self._node_changed.setdefault(node, asyncio.Event()).wait()

    def users(self) -> list[str]:
        return list(self._of_user)

    def pods_of(self, user: str) -> dict[str, Pod]:
        return self._of_user.get(user, {})

    def state_of(self, node: str) -> str:
        return self.nodes[node].state if node in self.nodes else "down"

    def holding(self, node: str) -> list[Pod]:
        """The pods that hold room there. One that terminates still does."""
        return [pod for pod in self._on_node[node].values() if not pod.has_ended]

    def other_workloads(self, node: str) -> Resources:
        return total([pod.requests for pod in self.holding(node) if pod.user is None])

    def wake(self, node: str) -> None:
        if changed := self._node_changed.pop(node, None):
            changed.set()

    def _set_nodes(self, items: list[Object]) -> None:
        for name in self.nodes.keys() - {item["metadata"]["name"] for item in items}:
            self._note_node(name, None)
        for item in items:
            self._set_node(item, False)
        self._listed[NODE].set()

    def _set_node(self, item: Object, has_gone: bool) -> None:
        self._note_node(
            item["metadata"]["name"], None if has_gone or not is_edge_server(item) else Node.of(item)
        )

    def _note_node(self, name: str, node: Node | None) -> None:
        if self.nodes.get(name) == node:
            return
        self.nodes.pop(name, None)
        if node:
            self.nodes[name] = node
        self.wake(name)
        self.on_node(name)
        for pod in self._on_node[name].values():
            if pod.user:
                self.on_user(pod.user)

    def _set_pods(self, items: list[Object]) -> None:
        for uid in self._pods.keys() - {item["metadata"]["uid"] for item in items}:
            self._note_pod(uid, None)
        for item in items:
            self._set_pod(item, False)
        self._listed[POD].set()

    def _set_pod(self, item: Object, has_gone: bool) -> None:
        self._note_pod(item["metadata"]["uid"], None if has_gone else Pod.of(item, self._api.namespace))

    def _note_pod(self, uid: str, pod: Pod | None) -> None:
        if (old := self._pods.get(uid)) == pod:
            return
        if old:
            del self._pods[uid], self._on_node[old.node][uid]
            if old.user:
                self._of_user[old.user].pop(old.name, None)
                if not self._of_user[old.user]:
                    del self._of_user[old.user]
        if pod:
            self._pods[uid] = self._on_node[pod.node][uid] = pod
            if pod.user:
                self._of_user.setdefault(pod.user, {})[pod.name] = pod
        for each in filter(None, (old, pod)):
            self.wake(each.node)
            if each.user:
                self.on_user(each.user)
            elif each.node in self.nodes:
                self.on_node(each.node)
