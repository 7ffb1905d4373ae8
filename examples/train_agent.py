"""Train an agent on one scenario and score it on another: python train_agent.py [TRAIN TEST]

With no folders, it generates two cities. It saves what it learned in the current folder, so that you can
then run: pdma simulate SCENARIO --policy train_agent:act
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np

from pdma_stream import AgentPolicy, Settings, load_policy, load_scenario, simulate
from pdma_stream.traces.city import generate_city

WEIGHTS = Path("agent-weights.npy")
MS_PER_KM = 10
EXPLORATION = (1.0, 0.2, 0.05)  # The share of random actions in each episode.
DISCOUNT = 0.7


def values(observations, weights):
    """Each action's value is a weighted sum of its row. Column 0 says whether it is allowed."""
    return np.where(observations[..., 0] > 0, observations @ weights, -np.inf)


@cache
def saved_weights():
    return np.load(WEIGHTS)


def act(observation):
    return values(observation, saved_weights()).argmax()


def play(env, weights, exploration, max_steps):
    """Yields the row that a service chose, its reward, and what the same service saw at its next turn."""
    observation, info = env.reset()
    last_turn = {}
    for _ in range(max_steps):
        user = info["user"]
        if user in last_turn:
            yield *last_turn[user], observation
        action = values(observation, weights).argmax()
        if env.np_random.random() < exploration:
            action = env.np_random.choice(np.flatnonzero(info["action_mask"]))
        row = observation[action]
        observation, reward, ended, _, info = env.step(action)
        last_turn[user] = row, reward
        if ended:
            return


def train(scenario, max_steps):
    """Fitted Q-iteration, by least squares."""
    from pdma_stream.gym import MigrationEnv  # Here, so that `act` runs without Gymnasium.

    env = MigrationEnv(scenario, ms_per_km=MS_PER_KM)
    weights = np.zeros(env.observation_space.shape[1])
    for exploration in EXPLORATION:
        rows, rewards, following = map(
            np.array, zip(*play(env, weights, exploration, max_steps), strict=True)
        )
        print(f"{exploration:4.0%} random actions: mean reward {rewards.mean():.1f}")
        for _ in range(20):
            targets = rewards + DISCOUNT * values(following, weights).max(axis=1)
            weights = np.linalg.lstsq(rows, targets)[0]
    return weights


def score(name, scenario, policy):
    ticks = list(simulate(scenario, Settings(), policy))
    delays_ms = np.concatenate([tick.delays_ms for tick in ticks])
    km = sum(tick.figures.migration_km for tick in ticks)
    cost = (delays_ms.sum() + MS_PER_KM * km) / len(delays_ms)
    print(f"{name}: cost {cost:.1f}, from a delay of {delays_ms.mean():.1f} ms and {km:.0f} km")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", nargs="?", type=Path)
    parser.add_argument("test", nargs="?", type=Path)
    parser.add_argument("--steps", type=int, default=8000, help="the most in one episode of training")
    given = parser.parse_args()
    np.save(WEIGHTS, train(given.train or generate_city(seed=1), given.steps))
    unseen = load_scenario(given.test, Settings()) if given.test else generate_city(seed=2)
    score("agent", unseen, AgentPolicy(act))
    for name in ("never", "pdma"):
        score(name, unseen, load_policy(name))


if __name__ == "__main__":
    main()
