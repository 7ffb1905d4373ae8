"""Carries out each user's commands in order, and keeps its pods and its route in step between them.

Every step can be repeated, and starts from what the cluster shows. So a crash needs no other handling.
"""

import asyncio
import logging
import time
from collections.abc import Callable

from pdma_stream.kube.api import KubeError
from pdma_stream.kube.cluster import Cluster
from pdma_stream.kube.commands import Command
from pdma_stream.kube.copies import Copies, MoveError
from pdma_stream.kube.metrics import COMMANDS, MOVE_SECONDS
from pdma_stream.kube.objects import Pod, pod_name
from pdma_stream.kube.reports import Reports
from pdma_stream.kube.traffic import Route, Traffic

log = logging.getLogger(__name__)

_SWEEP_EVERY_S = 60
_KEEP_UNUSED_SERVICE_S = 600


class Mover:
    def __init__(
        self,
        cluster: Cluster,
        traffic: Traffic,
        copies: Copies,
        reports: Reports,
        finish: Callable[[Command], None],
    ) -> None:
        self._cluster, self._traffic, self._copies, self._reports = cluster, traffic, copies, reports
        self._finish = finish
        self._next: dict[str, Command] = {}
        self._to_look_at: set[str] = set()
        self._busy: set[str] = set()
        self._moving: set[str] = set()
        self._reported: dict[str, str | None] = {}
        self._unused_since: dict[str, float] = {}
        self._deleted: set[str] = set()
        """The uids of pods that we have asked to go, so that we ask once."""
        self._tasks: asyncio.TaskGroup | None = None

    def take(self, command: Command) -> None:
        """Of the commands that wait for one user, only the newest matters."""
        user = str(command.user)
        if waiting := self._next.get(user):
            superseded, command = sorted((waiting, command), key=lambda each: each.time)
            COMMANDS.labels("superseded").inc()
            self._finish(superseded)
        self._next[user] = command
        self.look_at(user)

    def look_at(self, user: str) -> None:
        self._to_look_at.add(user)
        if self._tasks and user not in self._busy:
            self._busy.add(user)
            self._tasks.create_task(self._attend(user))

    async def report_everything(self) -> None:
        """A service that is on the move counts where it still serves. "Nowhere" waits for its command."""
        nodes = {user: self._node_of(user) for user in self._traffic.users()}
        known = {
            user: node
            for user, node in nodes.items()
            if node or not (user in self._next or user in self._moving)
        }
        self._reported |= known
        await self._reports.everything(known)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as self._tasks:
            try:
                users = self._to_look_at | self._traffic.users() | set(self._cluster.users())
                while True:
                    for user in users:
                        self.look_at(user)
                    await asyncio.sleep(_SWEEP_EVERY_S)
                    self._deleted &= {
                        p.uid for u in self._cluster.users() for p in self._cluster.pods_of(u).values()
                    }
                    users = await self._traffic.find_lost() | self._unused_since.keys()
            finally:
                self._tasks = None

    async def _attend(self, user: str) -> None:
        while user in self._to_look_at:
            self._to_look_at.remove(user)
            command = self._next.pop(user, None)
            if command:
                self._moving.add(user)
                await self._carry_out(user, command)
                self._moving.remove(user)
            if user not in self._next:
                await self._tidy_and_report(user, after_command=bool(command))
            if command:
                self._finish(command)
        self._busy.remove(user)

    async def _carry_out(self, user: str, command: Command) -> None:
        route = self._traffic.routes.get(user, Route())
        if command.id == route.command:  # Its answer may not have been sent.
            await self._remove_and_answer(user, command, route.outcome)
            COMMANDS.labels("repeated").inc()
        elif route.command and command.time <= route.command_time:
            COMMANDS.labels("superseded").inc()
        elif command.action == "release":
            await self._traffic.remove(user)
            await self._delete_pods(user)
            COMMANDS.labels("released").inc()
        else:
            began, outcome = time.monotonic(), await self._move(user, command)
            await self._remove_and_answer(user, command, outcome)
            COMMANDS.labels(outcome).inc()
            MOVE_SECONDS.observe(time.monotonic() - began)

    async def _move(self, user: str, command: Command) -> str:
        source, target = self._serving(user), command.target or ""
        route = Route(command=command.id, command_time=command.time, outcome="completed")
        await self._delete_pods(user, source.name if source else "", pod_name(user, command.id))
        try:
            await self._traffic.ensure_service(user)
        except KubeError as error:
            log.warning("%s failed: %s", command.id, error)
            return "failed"
        is_reachable = bool(source and self._cluster.state_of(source.node) != "down")
        try:
            if source and source.node == target and is_reachable:
                serving = source
            else:
                address = source.addresses[0] if source and source.is_ready and is_reachable else ""
                serving = await self._copies.start(user, command.id, target, address)
        except MoveError as error:
            log.warning("%s failed: %s", command.id, error)
            await self._traffic.write(user, route._replace(outcome="failed"), self._serving(user))
            return "failed"
        await self._traffic.write(user, route, serving)
        return "completed"

    async def _remove_and_answer(self, user: str, command: Command, outcome: str) -> None:
        """Either the old pod or the copy goes."""
        if outcome == "failed":
            await self._copies.remove(user, command.id, command.target or "")
        await self._delete_pods(user, self._traffic.routes.get(user, Route()).pod)
        await self._reports.answer(user, command.id, outcome)

    async def _tidy_and_report(self, user: str, after_command: bool) -> None:
        serving, route = self._serving(user), self._traffic.routes.get(user)
        if serving or route:
            await self._traffic.write(user, route or Route(), serving)
        await self._delete_pods(user, serving.name if serving else "")
        node, reported = serving.node if serving else None, self._reported.pop(user, None)
        if node:
            self._reported[user] = node
        if after_command or node != reported:
            await self._reports.placements({user: node})
        if serving or user not in self._traffic.users():
            self._unused_since.pop(user, None)
        elif (
            time.monotonic() - self._unused_since.setdefault(user, time.monotonic()) > _KEEP_UNUSED_SERVICE_S
        ):
            await self._traffic.remove(user)  # No release comes for a service that runs nowhere.

    def _serving(self, user: str) -> Pod | None:
        """If someone has deleted the route, a pod that is Ready serves on."""
        alive = [
            pod
            for pod in self._cluster.pods_of(user).values()
            if pod.is_alive and pod.uid not in self._deleted
        ]
        if route := self._traffic.routes.get(user):
            return next((pod for pod in alive if pod.name == route.pod), None)
        return next((pod for pod in alive if pod.is_ready), None)

    def _node_of(self, user: str) -> str | None:
        return serving.node if (serving := self._serving(user)) else None

    async def _delete_pods(self, user: str, *but: str) -> None:
        for pod in [pod for pod in self._cluster.pods_of(user).values() if pod.name not in but]:
            if pod.uid not in self._deleted or self._cluster.state_of(pod.node) == "down":
                self._deleted.add(pod.uid)
                await self._copies.delete(pod)
