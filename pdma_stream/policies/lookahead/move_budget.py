"""The budget of moves: a balance that is never overdrawn by more than a move, and a price that rations it."""

import math
from dataclasses import dataclass

import numpy as np

from pdma_stream import Plan
from pdma_stream._kernels.policies.lookahead.options import Options
from pdma_stream.model import NONE, Ints, Mask

_MOST_TICKS_SAVED = 30
_LEAST_PRICE_MS, _GREATEST_PRICE_MS = 0.5, 100.0
# The price rises after a tick in which the balance did not cover all moves, and otherwise it falls.
_RISE, _FALL = 1.3, 0.9


@dataclass
class MoveBudget:
    time: int | None = None
    """The time of the last tick."""
    balance: float = 0.0
    price_ms: float = _LEAST_PRICE_MS
    fell_short: bool = False

    def ms_per_move(self, plan: Plan) -> float:
        """Settle the last tick, and give the price for this one."""
        if (rate := plan.settings.lookahead.moves_per_user_hour) is None:
            vars(self).update(vars(MoveBudget()))
            return 0.0
        allowed = rate * int(plan.covered.sum()) * plan.settings.time.interval_s / 3600
        saved = self.balance - plan.commanded_moves(self.time)
        if plan.is_frozen:  # A freeze saves up no moves, and lowers no price.
            self.time, self.balance = plan.time, saved
            return self.price_ms
        self.time, self.balance = plan.time, min(saved + allowed, _MOST_TICKS_SAVED * allowed)
        price_ms = self.price_ms * (_RISE if self.fell_short else _FALL)
        self.price_ms, self.fell_short = min(max(price_ms, _LEAST_PRICE_MS), _GREATEST_PRICE_MS), False
        return self.price_ms

    def affordable(self, plan: Plan, options: Options, users: Ints, targets: Ints, made: int) -> Mask:
        """Which of these moves the balance covers, after the `made` ones of this tick.

        A service that is cut off must move. Then come priority, leaving an overloaded server, and the gain.
        """
        allowed, hosts = np.ones(len(users), bool), plan.host[users]
        if self.time is None:
            return allowed
        is_cut_off = (hosts != NONE) & np.isinf(plan.communication_ms[users])
        optional = np.flatnonzero((hosts != NONE) & ~is_cut_off)
        left = max(0, math.ceil(self.balance - 1e-9) - made - int(is_cut_off.sum()))
        if len(optional) > left:
            rows, self.fell_short = users[optional], True
            chosen = (options.server[rows] == targets[optional, None]).argmax(axis=1)
            gain = options.staying[rows] - options.cost[rows, chosen]
            is_overloaded = plan.utilization[hosts[optional]] > plan.settings.servers.overload_threshold
            allowed[optional[np.lexsort((-gain, ~is_overloaded, -plan.priority[rows]))[left:]]] = False
        return allowed
