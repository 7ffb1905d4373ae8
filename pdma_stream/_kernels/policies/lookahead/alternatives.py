"""Where each service could be pushed to. Among full servers that is few of its options, or none.

A set of options is a number, with bit n for the service's nth option.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdma_stream._kernels.compiler import inner, kernel
from pdma_stream._kernels.policies.lookahead.options import Options
from pdma_stream.arrays import NONE, Floats, Ints

# Each power of two in a 64-bit number leaves its own remainder when divided by 67.
_OPTION_OF_REMAINDER = np.zeros(67, np.int64)
_OPTION_OF_REMAINDER[2 ** np.arange(63) % 67] = np.arange(63)


class Alternatives(NamedTuple):
    with_memory: Ints
    """For each service, the options that have the memory for it."""
    swaps: Ints
    """For each service, the option on which it could change places with the one whose turn it is."""
    service: NDArray[np.int32]
    option: NDArray[np.int8]
    first: Ints
    """These three list, by server, each service that has it as an option, and which option that is.

    The entries of server s begin at `first[s]`.
    """
    origin: Ints
    origin_gb: Floats
    gb: Floats
    largest_gb: float


def alternatives_of(
    options: Options, origin: Ints, origin_gb: Floats, gb: Floats, free_gb: Floats
) -> Alternatives:
    """A service needs `origin_gb` on its origin, and `gb` elsewhere."""
    pairs = options.length.sum()
    alternatives = Alternatives(
        with_memory=np.zeros(len(gb), np.int64),
        swaps=np.zeros(len(gb), np.int64),
        service=np.empty(pairs, np.int32),
        option=np.empty(pairs, np.int8),
        first=np.zeros(len(free_gb) + 1, np.int64),
        origin=origin,
        origin_gb=origin_gb,
        gb=gb,
        largest_gb=float(gb.max(initial=0.0)),
    )
    _fill(alternatives, options, free_gb)
    return alternatives


@kernel
def _fill(alternatives: Alternatives, options: Options, free_gb: Floats) -> None:
    first = alternatives.first
    for user in range(len(options.length)):
        for option, server in enumerate(options.server[user, : options.length[user]]):
            if server != NONE:
                first[server] += 1
                alternatives.with_memory[user] |= (
                    int(_fits(alternatives, user, server, free_gb[server])) << option
                )
    for server in range(1, len(first)):
        first[server] += first[server - 1]
    for user in range(len(options.length)):
        for option, server in enumerate(options.server[user, : options.length[user]]):
            if server != NONE:
                first[server] -= 1
                alternatives.service[first[server]], alternatives.option[first[server]] = user, option


@inner
def _fits(alternatives: Alternatives, user: int, server: int, free_gb: float) -> bool:
    gb = alternatives.origin_gb[user] if server == alternatives.origin[user] else alternatives.gb[user]
    return bool(gb <= max(free_gb, 0.0))


@inner
def follow_memory(alternatives: Alternatives, server: int, before_gb: float, after_gb: float) -> None:
    """Take in a change of a server's free memory."""
    if server != NONE and min(before_gb, after_gb) < alternatives.largest_gb:
        for index in range(alternatives.first[server], alternatives.first[server + 1]):
            user = alternatives.service[index]
            if _fits(alternatives, user, server, before_gb) != _fits(alternatives, user, server, after_gb):
                alternatives.with_memory[user] ^= 1 << alternatives.option[index]


@inner
def toggle_server(alternatives: Alternatives, server: int, sets: Ints) -> None:
    """Add a server to each service's set, or take it out again."""
    if server != NONE:
        for index in range(alternatives.first[server], alternatives.first[server + 1]):
            sets[alternatives.service[index]] ^= 1 << alternatives.option[index]


@inner
def forget(alternatives: Alternatives, server: int, values: Floats) -> None:
    """Write NaN for each service that has this server as an option."""
    if server != NONE:
        for index in range(alternatives.first[server], alternatives.first[server + 1]):
            values[alternatives.service[index]] = np.nan


@inner
def take_first(options: int) -> tuple[int, int]:
    """The first of a set, and the rest."""
    first = options & -options
    return int(_OPTION_OF_REMAINDER[first % 67]), options ^ first
