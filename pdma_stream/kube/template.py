"""The operator's pod, and the copies that are made of it."""

from copy import deepcopy
from pathlib import Path

import yaml

from pdma_stream.errors import InputError
from pdma_stream.kube.api import POD, Api, KubeError, Object
from pdma_stream.kube.objects import COMMAND, OURS, USER, Resources, pod_name, requests_of

SOURCE = "pdma-stream/source-address"
# Through the downward API, since Kubernetes would expand a $(NAME) in a plain value.
_VARIABLES = [
    {"name": name, "valueFrom": {"fieldRef": {"fieldPath": f"metadata.annotations['{annotation}']"}}}
    for name, annotation in (("PDMA_USER", USER), ("PDMA_SOURCE_ADDRESS", SOURCE))
]


class Template:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            pod = yaml.safe_load(path.read_bytes())
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except (yaml.YAMLError, RecursionError) as error:
            mark = getattr(error, "problem_mark", None)
            raise InputError(
                f"{path}{f', line {mark.line + 1}' if mark else ''}: is not one YAML document"
            ) from None
        try:
            if pod.get("kind", "Pod") != "Pod":
                raise InputError(f"{path}: must be a Pod")
            metadata, self._spec = pod.get("metadata") or {}, pod["spec"]
            self._labels, self._annotations = (
                dict(metadata.get(name) or {}) for name in ("labels", "annotations")
            )
            for container in (*self._spec["containers"], *self._spec.get("initContainers", ())):
                container["env"] = [*_VARIABLES, *(container.get("env") or ())]
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{path}: must be a Pod, with spec.containers") from None
        self.requests = Resources(0, 0)
        self.ports: list[Object] = []
        """Both are known after `check`."""

    def pod(self, user: str, command: str, node: str, source_address: str) -> Object:
        annotations = self._annotations | {USER: user, COMMAND: command, SOURCE: source_address}
        return {
            "metadata": {
                "name": pod_name(user, command),
                "labels": self._labels | OURS,
                "annotations": annotations,
            },
            "spec": deepcopy(self._spec) | {"nodeName": node},
        }

    async def check(self, api: Api) -> None:
        """By a dry run, whose answer has the defaults and sidecars that the cluster adds."""
        try:
            spec = (await api.create(POD, self.pod("check", "check", "check", ""), dry_run=True))["spec"]
        except KubeError as error:
            if error.code in (400, 404, 422) or "PodSecurity" in str(error):
                raise InputError(f"{self._path}: {error}") from None
            if "exceeded quota" not in str(error):
                raise
            spec = self._spec
        self.requests, ports = requests_of(spec), {}
        for port in (port for container in spec["containers"] for port in container.get("ports") or ()):
            number, protocol = port["containerPort"], port.get("protocol", "TCP")
            name = port.get("name") or f"{protocol.lower()}-{number}"
            ports[number, protocol] = {"name": name, "port": number, "protocol": protocol}
        self.ports = list(ports.values())
