"""Our names and marks in a cluster, and the little that we keep of each pod and node."""

import math
from hashlib import blake2b
from typing import NamedTuple, Self

from lightkube.utils.quantity import parse_quantity

from pdma_stream.kube.api import Object

OURS = {"app.kubernetes.io/managed-by": "pdma-stream"}
USER, COMMAND = "pdma-stream/user", "pdma-stream/command"
LAT, LON, ZONE = "pdma-stream/lat", "pdma-stream/lon", "topology.kubernetes.io/zone"
BYTES_PER_GB = 2**30


def service_name(user: str) -> str:
    """A user's id fits neither a name nor a label."""
    return f"pdma-{_hash(user, 10)}"


def pod_name(user: str, command: str) -> str:
    """By its command, since a pod that terminates keeps its name, and so that a repeat finds it."""
    return f"{service_name(user)}-{_hash(command, 5)}"


def _hash(text: str, size: int) -> str:
    return blake2b(text.encode(), digest_size=size).hexdigest()


def user_of(item: Object) -> str | None:
    """None unless the object is ours."""
    metadata = item["metadata"]
    is_ours = OURS.items() <= (metadata.get("labels") or {}).items()
    return (metadata.get("annotations") or {}).get(USER) if is_ours else None


class Resources(NamedTuple):
    cores: float
    gb: float

    @classmethod
    def of(cls, quantities: Object | None) -> Self:
        cores, size = (_amount(str((quantities or {}).get(name, 0))) for name in ("cpu", "memory"))
        return cls(cores, size / BYTES_PER_GB)


def _amount(quantity: str) -> float:
    """The library lacks the two smallest units, which metrics.k8s.io uses."""
    if per_unit := {"n": 10**9, "u": 10**6}.get(quantity[-1:]):
        return float(quantity[:-1]) / per_unit
    return float(parse_quantity(quantity) or 0)


def total(parts: list[Resources]) -> Resources:
    return Resources(math.fsum(part.cores for part in parts), math.fsum(part.gb for part in parts))


def requests_of(spec: Object) -> Resources:
    """As Kubernetes counts them: init containers run one by one, but sidecars stay."""

    def requested(holder: Object) -> Resources:
        return Resources.of((holder.get("resources") or {}).get("requests"))

    sidecars: list[Resources] = []
    phases = []
    for container in spec.get("initContainers", ()):
        if container.get("restartPolicy") == "Always":
            sidecars.append(requested(container))
        else:
            phases.append(total([*sidecars, requested(container)]))
    phases += [total([*sidecars, *map(requested, spec["containers"])]), requested(spec)]
    most = Resources(max(phase.cores for phase in phases), max(phase.gb for phase in phases))
    return total([most, Resources.of(spec.get("overhead"))])


def _is_ready(item: Object) -> bool:
    conditions = item.get("status", {}).get("conditions") or ()
    return any(each["type"] == "Ready" and each["status"] == "True" for each in conditions)


class Pod(NamedTuple):
    name: str
    uid: str
    created: str
    """In RFC 3339 and UTC, so that it sorts."""
    user: str | None
    node: str
    requests: Resources
    addresses: tuple[str, ...]
    is_ready: bool
    is_terminating: bool
    has_ended: bool

    @classmethod
    def of(cls, item: Object, namespace: str | None) -> Self:
        metadata, status = item["metadata"], item.get("status", {})
        addresses = tuple(each["ip"] for each in status.get("podIPs") or ())
        return cls(
            name=metadata["name"],
            uid=metadata["uid"],
            created=metadata.get("creationTimestamp", ""),
            user=user_of(item) if metadata["namespace"] == namespace else None,
            node=item["spec"].get("nodeName", ""),
            requests=requests_of(item["spec"]),
            addresses=addresses,
            is_ready=_is_ready(item) and bool(addresses),
            is_terminating="deletionTimestamp" in metadata,
            has_ended=status.get("phase") in ("Succeeded", "Failed"),
        )

    @property
    def is_alive(self) -> bool:
        return not (self.is_terminating or self.has_ended)


class Node(NamedTuple):
    name: str
    state: str
    """As on the topic of servers."""
    allocatable: Resources

    @classmethod
    def of(cls, item: Object) -> Self:
        is_cordoned = item.get("spec", {}).get("unschedulable")
        state = "down" if not _is_ready(item) else "draining" if is_cordoned else "up"
        return cls(item["metadata"]["name"], state, Resources.of(item.get("status", {}).get("allocatable")))


def is_edge_server(node: Object) -> bool:
    return bool({LAT, LON} & (node["metadata"].get("annotations") or {}).keys())
