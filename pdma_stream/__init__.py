"""Delay- and mobility-aware migration of services between edge servers.

The names here and in `gym` are the public API. The other submodules may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pdma_stream.errors import InputError, PdmaError
    from pdma_stream.events import (
        Acks,
        Controls,
        Latencies,
        Links,
        Placements,
        Positions,
        ServerStates,
        Services,
        Utilization,
    )
    from pdma_stream.model.results import Command, TickFigures, TickResult
    from pdma_stream.model.stations import Stations
    from pdma_stream.policies import load_policy
    from pdma_stream.policies.agent import AgentPolicy
    from pdma_stream.scheduler.figures import summarize
    from pdma_stream.scheduler.plan import Plan, Policy
    from pdma_stream.settings import Settings
    from pdma_stream.study.frames import to_pandas
    from pdma_stream.study.scheduler import Scheduler
    from pdma_stream.study.simulate import simulate
    from pdma_stream.traces.load import load_scenario
    from pdma_stream.traces.scenario import Scenario

__all__ = [
    "Acks",
    "AgentPolicy",
    "Command",
    "Controls",
    "InputError",
    "Latencies",
    "Links",
    "PdmaError",
    "Placements",
    "Plan",
    "Policy",
    "Positions",
    "Scenario",
    "Scheduler",
    "ServerStates",
    "Services",
    "Settings",
    "Stations",
    "TickFigures",
    "TickResult",
    "Utilization",
    "load_policy",
    "load_scenario",
    "simulate",
    "summarize",
    "to_pandas",
]

_HOMES = (
    "errors",
    "events",
    "settings",
    "model.results",
    "model.stations",
    "scheduler.figures",
    "traces.load",
    "study.frames",
    "scheduler.plan",
    "policies.agent",
    "study.scheduler",
    "study.simulate",
)


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Imported on first use, so that the replay does not wait for the compiler to load."""
        if name in __all__:
            for home in _HOMES:
                if hasattr(module := import_module(f"{__name__}.{home}"), name):
                    return getattr(module, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
