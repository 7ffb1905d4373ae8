"""Our names and marks in a cluster, and the little that we keep of each pod."""

from hashlib import blake2b
from typing import NamedTuple, Self

from pdma_stream.kube.documents import Object
from pdma_stream.kube.resources import Amounts, needs_of

OURS = {"app.kubernetes.io/managed-by": "pdma-stream"}
USER, COMMAND = "pdma-stream/user", "pdma-stream/command"
LAT, LON, ZONE = "pdma-stream/lat", "pdma-stream/lon", "topology.kubernetes.io/zone"
TIER, DELAY_MS = "pdma-stream/tier", "pdma-stream/delay-ms"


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


def ready_condition(item: Object) -> Object:
    """Of a pod or a node. It is empty if there is none yet."""
    conditions = item.get("status", {}).get("conditions") or ()
    return next((each for each in conditions if each.get("type") == "Ready"), {})


class Pod(NamedTuple):
    name: str
    uid: str
    created: str
    """In RFC 3339 and UTC, so that it sorts."""
    user: str | None
    node: str
    needs: Amounts
    addresses: tuple[str, ...]
    is_ready: bool
    is_running: bool
    """It may hold state, even if it is not Ready or is terminating."""
    is_terminating: bool
    has_ended: bool
    has_controller: bool
    tolerations: list[Object]
    trouble: str
    """What its kubelet says against it. These two are kept only for our pods."""

    @classmethod
    def of(cls, item: Object, namespace: str | None) -> Self:
        metadata, status = item["metadata"], item.get("status", {})
        user = user_of(item) if metadata["namespace"] == namespace else None
        addresses = tuple(each["ip"] for each in status.get("podIPs") or () if each.get("ip"))
        containers = status.get("containerStatuses") or []
        all_containers = [*(status.get("initContainerStatuses") or ()), *containers]
        has_ended = status.get("phase") in ("Succeeded", "Failed")
        has_stopped = bool(containers) and not any("running" in each.get("state", {}) for each in containers)
        return cls(
            name=metadata["name"],
            uid=metadata["uid"],
            created=metadata.get("creationTimestamp", ""),
            user=user,
            node=item["spec"].get("nodeName", ""),
            needs=needs_of(item["spec"], all_containers),
            addresses=addresses,
            is_ready=ready_condition(item).get("status") == "True" and bool(addresses),
            is_running=bool(addresses) and not (has_ended or has_stopped),
            is_terminating="deletionTimestamp" in metadata,
            has_ended=has_ended,
            has_controller=any(each.get("controller") for each in metadata.get("ownerReferences") or ()),
            tolerations=(user and item["spec"].get("tolerations")) or [],
            trouble=_trouble(status, all_containers) if user else "",
        )

    @property
    def is_alive(self) -> bool:
        return not (self.is_terminating or self.has_ended)


def _trouble(status: Object, containers: list[Object]) -> str:
    """A kubelet's refusal is in the pod's status, an eviction in a condition, and the rest in a container."""
    conditions = status.get("conditions") or ()
    evictions = [c for c in conditions if (c.get("type"), c.get("status")) == ("DisruptionTarget", "True")]
    states = [
        each.get("state", {}).get(kind, {}) for each in containers for kind in ("waiting", "terminated")
    ]
    for each in (status, *evictions, *states):
        if each.get("reason") not in (None, "Completed", "PodInitializing"):
            return ": ".join(filter(None, [each["reason"], each.get("message")]))
    return ""
