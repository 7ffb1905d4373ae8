"""A Gymnasium environment over a scenario. It needs the extra `gym`."""

import math
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, SupportsIndex

import numpy as np

from pdma_stream.arrays import MAX_AMOUNT
from pdma_stream.errors import InputError, quoted
from pdma_stream.model.results import TickResult
from pdma_stream.policies.agent import (
    ACTIONS,
    ALLOWED,
    DELAY_MS,
    MIGRATION_KM,
    Choice,
    Observation,
    choices,
    columns_for,
)
from pdma_stream.scheduler.plan import Plan, Policy
from pdma_stream.settings import Settings
from pdma_stream.study.simulate import simulate
from pdma_stream.traces.load import load_scenario
from pdma_stream.traces.scenario import Scenario

try:
    import gymnasium
    from greenlet import getcurrent, greenlet
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"the environment needs {error.name}: pip install 'pdma-stream[gym]'", name=error.name
    ) from error

__all__ = ["MigrationEnv"]

_ID = "Migration-v0"
_SEEDS = 2**63


class MigrationEnv(gymnasium.Env[Observation, SupportsIndex]):
    """One step is one service's choice of a server. The reward is −(delay in ms + `ms_per_km` × km)."""

    def __init__(
        self,
        scenario: Scenario | str | PathLike[str],
        settings: Settings | None = None,
        *,
        ms_per_km: float = 10.0,
    ) -> None:
        if not 0 <= ms_per_km < math.inf:
            raise InputError(f"ms_per_km is a finite number, 0 or more, not {quoted(ms_per_km)}")
        self.settings = settings or Settings()
        """With the seed of the current episode."""
        self.ticks: list[TickResult] = []
        """The finished ticks of the current episode."""
        self.action_space = gymnasium.spaces.Discrete(ACTIONS)
        self.observation_space = gymnasium.spaces.Box(
            -MAX_AMOUNT, MAX_AMOUNT, (ACTIONS, len(columns_for(self.settings)))
        )
        # Gymnasium's checker wants a spec, also of an environment that `make` did not build.
        arguments = {"scenario": scenario, "settings": settings, "ms_per_km": ms_per_km}
        self.spec = replace(gymnasium.spec(_ID), kwargs=arguments)
        if not isinstance(scenario, Scenario):
            scenario = load_scenario(Path(scenario), self.settings)
        self._scenario, self._ms_per_km = scenario, ms_per_km
        self._episode: _Episode | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """`seed` is the run's. Without one, the first episode takes the settings', and later ones draw it."""
        if seed is None and self._np_random is None:
            seed = self.settings.seed
        super().reset(seed=seed)
        if seed is None:
            seed = int(self.np_random.integers(_SEEDS))
        self.close()
        self.settings = self.settings.model_copy(update={"seed": seed % _SEEDS})
        self.ticks = []
        self._episode = _Episode(self._scenario, self.settings, self.ticks)
        if self._episode.choice is None:
            raise InputError(
                "the scenario has no choice to make: no covered user has a service that can move"
            )
        return _shown(self._episode.choice, self.settings)

    def step(self, action: SupportsIndex) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        episode = self._episode
        if episode is None or episode.choice is None:
            raise gymnasium.error.ResetNeeded("no episode is running; call reset() first")
        outcome = episode.choice.rows[episode.choice.take(action)]
        reward = -float(outcome[DELAY_MS] + self._ms_per_km * outcome[MIGRATION_KM])
        episode.advance()
        observation, info = _shown(episode.choice, self.settings)
        return observation, reward, episode.choice is None, False, info

    def close(self) -> None:
        self._episode = None


def _shown(choice: Choice | None, settings: Settings) -> tuple[Observation, dict[str, Any]]:
    if choice is None:
        return np.zeros((ACTIONS, len(columns_for(settings))), np.float32), {
            "action_mask": np.zeros(ACTIONS, np.int8)
        }
    return choice.observation(), {
        "action_mask": choice.rows[:, ALLOWED].astype(np.int8),
        "user": choice.plan.user_ids[choice.user],
        "time": choice.plan.time,
    }


class _Episode:
    """`simulate`, paused at each choice. It runs in a greenlet, which ends when this object is dropped."""

    def __init__(self, scenario: Scenario, settings: Settings, ticks: list[TickResult]) -> None:
        # The greenlet must not refer to `self`: no cycle through a paused one is ever collected.
        self._run = greenlet(lambda: ticks.extend(simulate(scenario, settings, _Pausing())))
        self.choice: Choice | None = None
        self.advance()

    def advance(self) -> None:
        self.choice = None  # So that a failure ends the episode.
        self._run.parent = getcurrent()
        self.choice = self._run.switch()


class _Pausing(Policy):
    def decide(self, plan: Plan) -> None:
        for choice in choices(plan):
            getcurrent().parent.switch(choice)


gymnasium.register(_ID, entry_point=f"{__name__}:MigrationEnv")
