"""The little that we keep of each node, and the server state that follows from it."""

import time
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple, Self

from pdma_stream.kube.constraints import selects, tolerates
from pdma_stream.kube.documents import Object
from pdma_stream.kube.objects import LAT, LON, TIER, ready_condition
from pdma_stream.kube.resources import Amounts, amounts_of
from pdma_stream.model.stations import CLOUD

# These follow from the Ready condition and from `unschedulable` with a delay, so we go by their causes.
_DERIVED_TAINTS = {f"node.kubernetes.io/{name}" for name in ("not-ready", "unreachable", "unschedulable")}
# An autoscaler may begin its drain with one of these, and no cordon.
_REMOVAL_TAINTS = {"ToBeDeletedByClusterAutoscaler", "karpenter.sh/disrupted", "karpenter.sh/disruption"}
_OUT_OF_SERVICE = "node.kubernetes.io/out-of-service"


def is_cloud(node: Object) -> bool:
    return bool((node["metadata"].get("labels") or {}).get(TIER) == CLOUD)


def is_server(node: Object) -> bool:
    """A cloud's node needs no coordinates."""
    return is_cloud(node) or bool({LAT, LON} & (node["metadata"].get("annotations") or {}).keys())


def allocatable_of(node: Object) -> Amounts:
    return amounts_of(node.get("status", {}).get("allocatable"))


def seconds_not_ready(node: Object) -> float:
    """By the stamp on its condition, or 0 if it has none."""
    with suppress(KeyError, TypeError, ValueError):
        since = datetime.fromisoformat(ready_condition(node)["lastTransitionTime"])
        return max(0, time.time() - since.timestamp())
    return 0


class Node(NamedTuple):
    name: str
    is_server: bool
    is_ready: bool
    state: str
    """As on the topic of servers. A node that is not Ready has this state during its grace period."""
    why: str
    """Why it is not up."""
    allocatable: Amounts

    @classmethod
    def of(cls, item: Object, spec: Object) -> Self:
        """`spec` is that of the pods which we would put there."""
        is_ready = ready_condition(item).get("status") == "True"
        state, why = _state(item, spec, is_ready)
        return cls(item["metadata"]["name"], is_server(item), is_ready, state, why, allocatable_of(item))


def _state(item: Object, spec: Object, is_ready: bool) -> tuple[str, str]:
    metadata, node_spec = item["metadata"], item.get("spec", {})
    taints = [taint for taint in node_spec.get("taints") or () if taint["key"] not in _DERIVED_TAINTS]
    if not is_ready and any(taint["key"] == _OUT_OF_SERVICE for taint in taints):
        return "down", "it is out of service"
    if node_spec.get("unschedulable"):
        return "draining", "it is unschedulable"
    if not is_server(item):
        return "draining", "it lacks our annotations"
    for taint in taints:
        if taint["key"] in _REMOVAL_TAINTS or (taint["effect"] == "NoExecute" and not tolerates(spec, taint)):
            return "draining", f"it has the taint {taint['key']}"
    if not is_ready:
        return "cordoned", "it is not Ready"
    for taint in taints:
        if taint["effect"] == "NoSchedule" and not tolerates(spec, taint):
            return "cordoned", f"it has the taint {taint['key']}"
    if not selects(spec, metadata["name"], metadata.get("labels") or {}):
        return "cordoned", "the template does not select it"
    return "up", ""
