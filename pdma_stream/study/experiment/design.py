"""What each experiment varies, and the runs that this takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pdma_stream.settings import Settings

HOUR_S = 3600
TOPOLOGIES = ("geographic", "direct")
THRESHOLD, SERVERS, USERS = "distance_threshold_m", "servers", "users"
_MOST_SERVERS = 400


@dataclass(frozen=True)
class Design:
    name: str
    title: str
    duration_s: int
    square_m: float | None
    """The side of the square around the densest point. None takes the whole city."""
    bundle: int
    """CPU traces summed for each service."""
    thresholds_m: tuple[int, ...]
    also_varies: str
    users: int = 1000
    seeds: int = 3
    is_quick: bool = False

    def quick(self) -> "Design":
        return replace(self, duration_s=900, seeds=2, is_quick=True)


DESIGNS = {
    design.name: design
    for design in (
        Design("planetlab", "The whole city", 24 * HOUR_S, None, 1, (200, 600, 1000, 2000), SERVERS),
        Design("rush", "The rush hour", 3 * HOUR_S, 4000, 10, (200, 600, 1000, 1500, 2000), USERS),
    )
}


class Run(NamedTuple):
    """Sorted, runs on one workload come together, and a whole seed finishes before the next."""

    seed: int
    users: int
    servers: int
    distance_threshold_m: float
    topology: str
    policy: str

    def describe_point(self) -> str:
        threshold = f"a distance threshold of {self.distance_threshold_m:,g} m"
        return f"{self.users:,} users, {self.servers:,} servers and {threshold}"

    def settings(self, base: Settings) -> Settings:
        values = base.model_dump(include=set(Settings.model_fields))
        values["radio"]["distance_threshold_m"] = self.distance_threshold_m
        values["network"]["topology"] = self.topology
        return Settings.model_validate(values | {"seed": self.seed, "policy": self.policy})


def plan_sweeps(
    design: Design, servers: int, policies: Sequence[str], settings: Settings
) -> dict[str, list[Run]]:
    """The runs of each sweep, by the field of `Run` that it varies. Where two cross, a run is in both."""
    values = {
        THRESHOLD: [float(metres) for metres in design.thresholds_m],
        SERVERS: _steps_to(min(servers, _MOST_SERVERS), 4),
        USERS: _steps_to(design.users, 5),
    }
    usual = {USERS: design.users, SERVERS: servers, THRESHOLD: float(settings.radio.distance_threshold_m)}
    sweeps = {}
    for sweep in (THRESHOLD, design.also_varies):
        points = sorted({values[sweep][0], values[sweep][-1]}) if design.is_quick else values[sweep]
        sweeps[sweep] = [
            Run(seed, int(at[USERS]), int(at[SERVERS]), at[THRESHOLD], topology, policy)
            for topology in TOPOLOGIES
            for at in (usual | {sweep: value} for value in points)
            for policy in policies
            for seed in ((settings.seed + step) % 2**63 for step in range(design.seeds))
        ]
    return sweeps


def _steps_to(most: int, steps: int) -> list[float]:
    return sorted({max(1, most * step // steps) for step in range(1, steps + 1)})
