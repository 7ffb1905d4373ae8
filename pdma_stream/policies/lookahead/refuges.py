"""Where each service could be pushed to. Among full servers that is few of its options, or none.

A set of options is a number, with bit n for the service's nth option.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model.compiled import compiled_in_place
from pdma_stream.policies.lookahead.options import Options

# Each power of two in a 64-bit number leaves its own remainder when divided by 67.
_OPTION_OF_REMAINDER = np.zeros(67, np.int64)
_OPTION_OF_REMAINDER[2 ** np.arange(63) % 67] = np.arange(63)


class Refuges(NamedTuple):
    with_memory: Ints
    """For each service, the options that have the memory for it."""
    swaps: Ints
    """For each service, the option on which it could change places with the one whose turn it is."""
    taker: NDArray[np.int32]
    option: NDArray[np.int8]
    first: Ints
    """By server, the services that have it as an option, and as which. Server s has those from here on."""
    origin: Ints
    origin_gb: Floats
    gb: Floats
    largest_gb: float


def refuges_of(options: Options, origin: Ints, origin_gb: Floats, gb: Floats, free_gb: Floats) -> Refuges:
    """A service needs `origin_gb` on its origin, and `gb` elsewhere."""
    pairs = options.length.sum()
    refuges = Refuges(
        with_memory=np.zeros(len(gb), np.int64),
        swaps=np.zeros(len(gb), np.int64),
        taker=np.empty(pairs, np.int32),
        option=np.empty(pairs, np.int8),
        first=np.zeros(len(free_gb) + 1, np.int64),
        origin=origin,
        origin_gb=origin_gb,
        gb=gb,
        largest_gb=float(gb.max(initial=0.0)),
    )
    _fill(refuges, options, free_gb)
    return refuges


@compiled_in_place
def _fill(refuges: Refuges, options: Options, free_gb: Floats) -> None:
    first = refuges.first
    for user in range(len(options.length)):
        for option, server in enumerate(options.server[user, : options.length[user]]):
            if server != NONE:
                first[server] += 1
                refuges.with_memory[user] |= int(_fits(refuges, user, server, free_gb[server])) << option
    for server in range(1, len(first)):
        first[server] += first[server - 1]
    for user in range(len(options.length)):
        for option, server in enumerate(options.server[user, : options.length[user]]):
            if server != NONE:
                first[server] -= 1
                refuges.taker[first[server]], refuges.option[first[server]] = user, option


@compiled_in_place
def _fits(refuges: Refuges, user: int, server: int, free_gb: float) -> bool:
    gb = refuges.origin_gb[user] if server == refuges.origin[user] else refuges.gb[user]
    return bool(gb <= max(free_gb, 0.0))


@compiled_in_place
def follow_memory(refuges: Refuges, server: int, before_gb: float, after_gb: float) -> None:
    """Take in a change of a server's free memory."""
    if server != NONE and min(before_gb, after_gb) < refuges.largest_gb:
        for index in range(refuges.first[server], refuges.first[server + 1]):
            user = refuges.taker[index]
            if _fits(refuges, user, server, before_gb) != _fits(refuges, user, server, after_gb):
                refuges.with_memory[user] ^= 1 << refuges.option[index]


@compiled_in_place
def toggle_server(refuges: Refuges, server: int, sets: Ints) -> None:
    """Add a server to each service's set, or take it out again."""
    if server != NONE:
        for index in range(refuges.first[server], refuges.first[server + 1]):
            sets[refuges.taker[index]] ^= 1 << refuges.option[index]


@compiled_in_place
def forget(refuges: Refuges, server: int, values: Floats) -> None:
    """Write NaN for each service that has this server as an option."""
    if server != NONE:
        for index in range(refuges.first[server], refuges.first[server + 1]):
            values[refuges.taker[index]] = np.nan


@compiled_in_place
def take_first(options: int) -> tuple[int, int]:
    """The first of a set, and the rest."""
    first = options & -options
    return int(_OPTION_OF_REMAINDER[first % 67]), options ^ first
