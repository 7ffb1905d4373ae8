"""The cluster's pods and nodes, as two watches keep them."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from pdma_stream.kube.api import ANY_POD, NODE, Api
from pdma_stream.kube.documents import Object
from pdma_stream.kube.nodes import Node, seconds_not_ready
from pdma_stream.kube.objects import Pod

log = logging.getLogger(__name__)


class Cluster:
    def __init__(self, api: Api, spec: Object, node_grace_s: float) -> None:
        """`spec` is that of our pods. A node that is not Ready counts as down only after `node_grace_s`."""
        self._api, self._spec, self._node_grace_s = api, spec, node_grace_s
        self.nodes: dict[str, Node] = {}
        self.servers: set[str] = set()
        """The nodes that have had our annotations, even if they have gone since."""
        self._graces: dict[str, asyncio.TimerHandle] = {}
        """For each node that is not Ready, the timer that ends its grace period."""
        self._past_grace: set[str] = set()
        self._pods: dict[str, Pod] = {}
        self._on_node: defaultdict[str, dict[str, Pod]] = defaultdict(dict)
        """Both by uid."""
        self._of_user: dict[str, dict[str, Pod]] = {}
        """By name."""
        self._listed = {NODE: asyncio.Event(), ANY_POD: asyncio.Event()}
        self._node_changed: dict[str, asyncio.Event] = {}
        self.on_user: Callable[[str], None] = lambda user: None
        self.on_node: Callable[[str], None] = lambda node: None
        """Called when one of a user's pods changes, and when a server or any pod on it does."""

    async def watch(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._api.follow(NODE, self._set_nodes, self._set_node))
            tasks.create_task(self._api.follow(ANY_POD, self._set_pods, self._set_pod))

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
        return self.nodes[node].state if node in self.nodes and node not in self._past_grace else "down"

    def holding(self, node: str) -> list[Pod]:
        """The pods that hold room there. One that terminates still does."""
        return [pod for pod in self._on_node[node].values() if not pod.has_ended]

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
        with _skipping_if_odd(item):
            # Our own clock times what we see happen. Only what came before must go by the cluster's.
            not_ready_s = 0 if self._listed[NODE].is_set() else seconds_not_ready(item)
            node = None if has_gone else Node.of(item, self._spec)
            self._note_node(item["metadata"]["name"], node, not_ready_s)

    def _note_node(self, name: str, node: Node | None, not_ready_s: float = 0) -> None:
        if self.nodes.get(name) == node:
            return
        self.nodes.pop(name, None)
        if node:
            self.nodes[name] = node
            if node.is_server:
                self.servers.add(name)
        if not node or node.is_ready:
            self._past_grace.discard(name)
            if timer := self._graces.pop(name, None):
                timer.cancel()
        elif name not in self._graces:
            left_s = self._node_grace_s - not_ready_s
            self._graces[name] = asyncio.get_running_loop().call_later(left_s, self._end_grace, name)
            if left_s <= 0:
                self._past_grace.add(name)
        self._tell_of_node(name)

    def _end_grace(self, name: str) -> None:
        self._past_grace.add(name)
        self._tell_of_node(name)

    def _tell_of_node(self, name: str) -> None:
        self.wake(name)
        if name in self.servers:
            self.on_node(name)
        for pod in self._on_node[name].values():
            if pod.user:
                self.on_user(pod.user)

    def _set_pods(self, items: list[Object]) -> None:
        for uid in self._pods.keys() - {item["metadata"]["uid"] for item in items}:
            self._note_pod(uid, None)
        for item in items:
            self._set_pod(item, False)
        self._listed[ANY_POD].set()

    def _set_pod(self, item: Object, has_gone: bool) -> None:
        with _skipping_if_odd(item):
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
            if each.node in self.servers:
                self.on_node(each.node)


@contextmanager
def _skipping_if_odd(item: Object) -> Iterator[None]:
    """Anyone can make an object, and a later Kubernetes may give it a form that we do not know."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        metadata = item["metadata"]
        name = "/".join(filter(None, [metadata.get("namespace"), metadata["name"]]))
        log.warning("%s cannot be read, and is skipped: %r", name, error)
