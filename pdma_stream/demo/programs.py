"""Starts the service and the replay, by the commands that a user would type."""

import math
import os
import sys
from collections.abc import Callable
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException

from pdma_stream._kernels.shared import COMPILING
from pdma_stream.demo.plan import Plan
from pdma_stream.demo.ports import LOOPBACK, free_port
from pdma_stream.demo.workspace import Child, Workspace
from pdma_stream.options import parse_http
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.settings.sources import as_environment
from pdma_stream.settings.variables import is_meant_for_us

READY_TIMEOUT_S = 300
# With -P, a file in the user's folder cannot stand in for a module.
RUN_MODULE = (sys.executable, "-P", "-m")


class Programs:
    def __init__(self, workspace: Workspace, settings: ServiceSettings, broker: str, prefix: str) -> None:
        self._workspace = workspace
        self._kafka_flags = [f"--broker={broker}", f"--prefix={prefix}"]
        # The user's PDMA_* variables are in `settings` already, and must not overrule a flag again.
        inherited = {name: value for name, value in os.environ.items() if not is_meant_for_us(name)}
        self._environment = inherited | as_environment(settings)

    def start_service(self, plan: Plan, http: str | None, on_compiling: Callable[[], None]) -> str:
        """Returns once it is ready, with the HOST:PORT of its HTTP server."""
        address = http or f"{LOOPBACK}:{free_port()}"
        flags = [
            f"--stations={plan.files['stations']}",
            f"--http={address}",
            f"--data-dir={self._workspace.folder / 'service'}",
        ]
        command = [*RUN_MODULE, "pdma_stream", "serve", *flags, *self._kafka_flags]
        service = self._workspace.start("service", command, env=self._environment)

        def is_compiling() -> bool:
            return COMPILING in service.log.read_text(errors="replace")

        self._workspace.wait_until_ready(
            service, lambda: is_compiling() or is_ready(address), READY_TIMEOUT_S
        )
        if is_compiling():
            on_compiling()
            self._workspace.wait_until_ready(service, lambda: is_ready(address), READY_TIMEOUT_S)
        return address

    def start_replay(self, plan: Plan) -> Child:
        flags = [f"--{table}={path}" for table, path in plan.files.items()]
        speed = "max" if math.isinf(plan.speed) else plan.speed
        command = [*RUN_MODULE, "pdma_producers", *flags, f"--speed={speed}", *self._kafka_flags]
        return self._workspace.start("replay", command, env=self._environment, may_finish=True)


def is_ready(address: str) -> bool:
    # urllib would send this to the proxy that the environment names.
    with closing(HTTPConnection(*parse_http(address), timeout=1)) as connection:
        try:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == HTTPStatus.OK
        except (OSError, HTTPException):
            return False
