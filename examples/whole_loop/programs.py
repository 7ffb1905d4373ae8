"""Starts the MQTT broker, the scheduler and the bridge, by the commands that an operator would type."""

import getpass
import os
import shutil
from pathlib import Path

from network import SITES_KM, coordinates

from pdma_stream.demo.ports import LOOPBACK, free_port, is_listening
from pdma_stream.demo.programs import READY_TIMEOUT_S, RUN_MODULE, is_ready
from pdma_stream.demo.workspace import Workspace
from pdma_stream.errors import PdmaError
from pdma_stream.settings.variables import is_meant_for_us

_HERE = Path(__file__).resolve().parent


def start_mosquitto(workspace: Workspace) -> int:
    """Returns its port."""
    # Debian keeps it in /usr/sbin, which only root has on the path.
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if not program:
        raise PdmaError("this needs the MQTT broker mosquitto; install it with apt, brew or conda")
    port, config = free_port(), workspace.folder / "mosquitto.conf"
    config.write_text(f"user {getpass.getuser()}\nallow_anonymous true\nlistener {port} {LOOPBACK}\n")
    broker = workspace.start("MQTT broker", [program, "-c", config])
    workspace.wait_until_ready(broker, lambda: is_listening(port), READY_TIMEOUT_S)
    return port


def start_scheduler(workspace: Workspace, kafka_flags: list[str], addresses: dict[str, str]) -> str:
    """Returns the address of its live page."""
    rows = ["id,lat,lon,mips,memory_gb,address"]
    for site, km in SITES_KM.items():
        rows.append("{},{lat},{lon},1000000,1000,{}".format(site, addresses[site], **coordinates(km)))
    (stations := workspace.folder / "stations.csv").write_text("\n".join([*rows, ""]))
    flags = [
        f"--config={_HERE / 'scheduler.toml'}",
        f"--stations={stations}",
        f"--data-dir={workspace.folder}",
    ]
    return _start(workspace, "scheduler", ["pdma_stream", "serve", *flags, *kafka_flags])


def start_bridge(workspace: Workspace, kafka_flags: list[str], mqtt_port: int) -> None:
    config = workspace.folder / "bridge.toml"
    config.write_text((_HERE / "bridge.toml").read_text().replace(":1883", f":{mqtt_port}"))
    _start(workspace, "bridge", ["pdma_producers.bridge", str(config), *kafka_flags])


def _start(workspace: Workspace, name: str, arguments: list[str]) -> str:
    address = f"{LOOPBACK}:{free_port()}"
    # Variables that are set for a real deployment must not reach this one.
    environment = {key: value for key, value in os.environ.items() if not is_meant_for_us(key)}
    child = workspace.start(name, [*RUN_MODULE, *arguments, f"--http={address}"], env=environment)
    workspace.wait_until_ready(child, lambda: is_ready(address), READY_TIMEOUT_S)
    return address
