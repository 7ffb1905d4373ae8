"""Each user's Service, and the EndpointSlice that points it at one pod.

The slice also records the user's last command and how it ended, so that one write both switches and commits.
"""

from typing import NamedTuple, Self

from pdma_stream.kube.api import SERVICE, SLICE, Api, KubeError, Object
from pdma_stream.kube.metrics import SERVICES
from pdma_stream.kube.objects import COMMAND, OURS, USER, Pod, service_name, user_of

_TIME, _OUTCOME, _POD = "pdma-stream/command-time", "pdma-stream/outcome", "pdma-stream/pod"


class Route(NamedTuple):
    pod: str = ""
    """The one that serves. It may have died."""
    address: str = ""
    is_ready: bool = False
    command: str = ""
    command_time: int = 0
    outcome: str = ""

    @classmethod
    def of(cls, item: Object) -> Self:
        notes, endpoint = item["metadata"]["annotations"], (item.get("endpoints") or [{}])[0]
        time = notes.get(_TIME, "")
        return cls(
            pod=notes.get(_POD, ""),
            address=endpoint.get("addresses", [""])[0],
            is_ready=bool(endpoint.get("conditions", {}).get("ready")),
            command=notes.get(COMMAND, ""),
            command_time=int(time) if time.isdecimal() else 0,
            outcome=notes.get(_OUTCOME, ""),
        )


class _Service(NamedTuple):
    uid: str
    family: str

    @classmethod
    def of(cls, item: Object) -> Self:
        return cls(item["metadata"]["uid"], item["spec"]["ipFamilies"][0])


class Traffic:
    def __init__(self, api: Api, ports: list[Object]) -> None:
        self._api, self._ports = api, ports
        self.routes: dict[str, Route] = {}
        self._services: dict[str, _Service] = {}
        self._has_slice: set[str] = set()

    def users(self) -> set[str]:
        return self._services.keys() | self.routes.keys()

    async def load(self) -> None:
        self._services = {user: _Service.of(item) for user, item in (await self._list(SERVICE)).items()}
        self.routes = {user: Route.of(item) for user, item in (await self._list(SLICE)).items()}
        self._has_slice = set(self.routes)
        SERVICES.set(len(self._services))

    async def find_lost(self) -> set[str]:
        """The users whose Service or slice someone has deleted. Their next `write` makes it anew."""
        before = set(self._has_slice)
        services, slices = await self._list(SERVICE), await self._list(SLICE)
        lost = (before - (services.keys() & slices.keys())) & self._has_slice
        for user in lost:
            self._services.pop(user, None)
        self._has_slice -= lost
        return lost

    async def _list(self, kind: object) -> dict[str, Object]:
        items, _ = await self._api.list_all(kind, labels=OURS)
        return {
            user: item
            for item in items
            if (user := user_of(item)) and item["metadata"]["name"] == service_name(user)
        }

    async def ensure_service(self, user: str) -> _Service:
        if user not in self._services:
            # Without a selector, since its controller switches far fewer a second than we can.
            spec = (
                {"ports": self._ports}
                if self._ports
                else {"clusterIP": "None", "ipFamilyPolicy": "SingleStack"}
            )
            body = {"metadata": _metadata(user), "spec": spec}
            self._services[user] = _Service.of(await self._create_or_find(SERVICE, body, user))
            SERVICES.set(len(self._services))
        return self._services[user]

    async def _create_or_find(self, kind: object, body: Object, user: str) -> Object:
        while True:
            try:
                return await self._api.create(kind, body)
            except KubeError as error:
                if error.code != 409:
                    raise
                if found := await self._api.get(kind, body["metadata"]["name"]):
                    if user_of(found) != user:
                        raise
                    return found

    async def write(self, user: str, route: Route, pod: Pod | None) -> None:
        """Points the route at this pod, or at none. Does nothing if that is how it stands."""
        service = await self.ensure_service(user)
        addresses = [
            each for each in (pod.addresses if pod else ()) if (":" in each) == (service.family == "IPv6")
        ]
        route = route._replace(
            pod=pod.name if pod else "",
            address=addresses[0] if addresses else "",
            is_ready=bool(pod and addresses and pod.is_ready),
        )
        if user in self._has_slice and route == self.routes.get(user):
            return
        body = self._slice(user, route, service, pod)
        if user in self._has_slice:
            try:
                await self._api.replace(SLICE, body)
            except KubeError as error:
                if error.code != 404:
                    raise
                self._has_slice.remove(user)
                del self._services[user]  # A slice goes with its Service.
                await self.write(user, route, pod)
                return
        elif Route.of(await self._create_or_find(SLICE, body, user)) != route:
            await self._api.replace(SLICE, body)
        self.routes[user] = route
        self._has_slice.add(user)

    def _slice(self, user: str, route: Route, service: _Service, pod: Pod | None) -> Object:
        metadata, name = _metadata(user), service_name(user)
        metadata["labels"] |= {
            "kubernetes.io/service-name": name,
            "endpointslice.kubernetes.io/managed-by": "pdma-stream",
        }
        metadata["annotations"] |= {
            _POD: route.pod,
            COMMAND: route.command,
            _TIME: str(route.command_time),
            _OUTCOME: route.outcome,
        }
        metadata["ownerReferences"] = [
            {"apiVersion": "v1", "kind": "Service", "name": name, "uid": service.uid}
        ]
        endpoints = []
        if pod and route.address:
            reference = {"kind": "Pod", "namespace": self._api.namespace, "name": pod.name, "uid": pod.uid}
            endpoint = {"addresses": [route.address], "conditions": {"ready": route.is_ready}}
            endpoints = [endpoint | {"nodeName": pod.node, "targetRef": reference}]
        return {
            "metadata": metadata,
            "addressType": service.family,
            "ports": self._ports,
            "endpoints": endpoints,
        }

    async def remove(self, user: str) -> None:
        if user in self._has_slice:
            await self._api.delete(SLICE, service_name(user))
        self._has_slice.discard(user)
        self.routes.pop(user, None)
        if user in self._services:
            await self._api.delete(SERVICE, service_name(user))
        self._services.pop(user, None)
        SERVICES.set(len(self._services))


def _metadata(user: str) -> Object:
    return {"name": service_name(user), "labels": dict(OURS), "annotations": {USER: user}}
