"""An agent whose every decision depends on all that it sees, and an episode played by one."""

from zlib import crc32


def act(observation):
    return crc32(observation.tobytes()) % len(observation)


def play(env, act=act, seed=None):
    """Each step's observation, info and reward."""
    observation, info = env.reset(seed=seed)
    steps, ended = [], False
    while not ended:
        seen = observation, info
        observation, reward, ended, _, info = env.step(act(observation))
        steps.append((*seen, reward))
    return steps


def commands_of(ticks):
    return [command.to_json() for tick in ticks for command in tick.commands]
