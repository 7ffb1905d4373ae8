"""The loops that every rule shares: picking the best server that fits, and moving services one by one.

A rule supplies small compiled functions, and these factories build a loop around each. Its `inputs` are a
named tuple of the rule's own.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, TypeAlias, TypeVar

from pdma_stream._kernels.capacity import fits, lift, put
from pdma_stream._kernels.compiler import inlined, kernel
from pdma_stream._kernels.costs import CostArrays
from pdma_stream._kernels.search.cached import stop_sharing
from pdma_stream._kernels.search.workspace import Found
from pdma_stream.arrays import NONE, Ints

Inputs = TypeVar("Inputs")
Rank = TypeVar("Rank", bound=float | tuple[float, ...])

Score: TypeAlias = Callable[[CostArrays, Inputs, int, int, float, Rank], Rank]
"""Ranks a server for a user, given its backhaul delay and the rank to beat. Lower is better.

It returns the rank to beat to pass a server over, which spares work on one that cannot win.
"""
Choose: TypeAlias = Callable[[CostArrays, Inputs, int], int]
"""Gives a user's server, or NONE to leave its service where it is."""
AfterMove: TypeAlias = Callable[[CostArrays, Inputs, int, int], None]
"""Is told the user and the server that it left, so that a rule can update an index of its own."""


class Lift(Enum):
    """When a service's demand comes off its server."""

    ALL_FIRST = auto()
    """Before anyone chooses, so that each can use the room that the others leave."""
    IN_TURN = auto()
    """Just before it chooses."""
    IF_MOVING = auto()
    """Only once it has chosen another server."""


def picker(score: Score[Inputs, Rank]) -> Callable[[CostArrays, Inputs, int, Found, float, Rank], int]:
    """Build `pick`, which gives the first server with the lowest rank that fits, or NONE."""

    def pick(
        costs: CostArrays, inputs: Inputs, user: int, found: Found, max_utilization: float, to_beat: Any
    ) -> int:
        best = NONE
        for server in found.stations:
            rank: Any = score(costs, inputs, user, server, found.ms[server], to_beat)
            if rank < to_beat and fits(costs.capacity, user, server, max_utilization):
                best, to_beat = server, rank
        return best

    pick.__qualname__ = _name("pick", score)
    return inlined(pick)


@inlined
def _nothing(costs: CostArrays, inputs: Any, user: int, source: int) -> None:
    pass


def assigner(
    choose: Choose[Inputs], lifting: Lift, after_move: AfterMove[Inputs] = _nothing
) -> Callable[[CostArrays, Inputs, Ints], Ints]:
    """Build `assign`, which lets users choose in turn, moves them in `trial`, and returns their hosts."""
    lifts_first, lifts_in_turn = lifting is Lift.ALL_FIRST, lifting is Lift.IN_TURN

    def assign_all(trial: CostArrays, inputs: Inputs, users: Ints) -> None:
        capacity = trial.capacity
        stop_sharing(trial.search)
        if lifts_first:
            for user in users:
                lift(capacity, user)
        for user in users:
            source = capacity.host[user]
            if lifts_in_turn:
                lift(capacity, user)
            target = choose(trial, inputs, user)
            is_lifted, stays = lifts_first or lifts_in_turn, target in (NONE, source)
            if not stays:
                if not is_lifted:
                    lift(capacity, user)
                put(capacity, user, target)
                after_move(trial, inputs, user, source)
            elif is_lifted:
                put(capacity, user, source)

    assign_all.__qualname__ = _name(f"assign_{lifting.name.lower()}", choose)
    assign_all.__annotations__["inputs"] = getattr(choose, "py_func", choose).__annotations__["inputs"]
    compiled = kernel(assign_all)

    def assign(trial: CostArrays, inputs: Inputs, users: Ints) -> Ints:
        compiled(trial, inputs, users)
        return trial.capacity.host[users]

    return assign


def _name(loop: str, rule: Callable[..., Any]) -> str:
    """The cache and the linker tell functions apart by name, so each rule's loop needs its own."""
    return f"{loop}_{rule.__module__.rpartition('.')[2]}_{rule.__name__}"
