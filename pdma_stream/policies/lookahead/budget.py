"""The price of a km or a GB, which holds migrations to a budget."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from pdma_stream import Plan

# The price is this first guess, divided by the budget, times a factor that is learned.
_FIRST_MS_PER_USER_HOUR = 500.0
_LEAST_PRICE, _GREATEST_PRICE = 0.1, 1e6
# What a debt of one tick's allowance adds to the price's logarithm: while it lasts, and for good each tick.
_PROPORTIONAL, _INTEGRAL = 0.15, 0.006
# A burst, such as a drain, is repaid without being taken for the new normal.
_MOST_TICKS_LEARNED = 10.0
_MOST_TICKS_SAVED = 30.0
_ONE_MOVE = 1.0  # Keeps the price steady when a tick's allowance is less than a move.
_FORMAT_2_NAMES = {"km_per_user_hour": "per_user_hour", "allowed_km": "allowed", "debt_km": "debt"}


@dataclass
class Budget:
    """An account of km, or of GB. A change of the budget opens a new one."""

    per_user_hour: float | None = None
    time: int | None = None
    """The time of the last tick."""
    allowed: float = 0.0
    """The last tick's share of the budget."""
    debt: float = 0.0
    log_price: float = 0.0
    was_advice: bool = False
    """Whether the last tick was in shadow."""

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> Self:
        return cls(**{_FORMAT_2_NAMES.get(name, name): value for name, value in saved.items()})

    def price_ms(self, plan: Plan, rate: float | None, spent: Callable[[int | None], float]) -> float:
        """Settle the last tick, and give the price for this one. `spent` tells what a tick has used."""
        settings = plan.settings
        if rate is None:
            self.per_user_hour = None
            return 0.0
        rate = float(rate)
        is_same_budget = rate == self.per_user_hour
        # Advice spends nothing, so in shadow the price falls as fast as it ever could live. That low price
        # is dropped on going live, or the first real ticks would move everything.
        if not is_same_budget or (self.was_advice and not settings.shadow):
            self.per_user_hour, self.debt = rate, 0.0
            self.log_price = math.log(_FIRST_MS_PER_USER_HOUR / max(rate, 1e-9))
        if is_same_budget:
            self.debt += spent(self.time) - self.allowed
        self.time, self.was_advice = plan.time, settings.shadow
        self.allowed = rate * int(plan.covered.sum()) * settings.time.interval_s / 3600
        if plan.is_frozen:  # Or the price would fall meanwhile, and everything would move at its end.
            self.allowed = 0.0
            return math.exp(_bounded(self.log_price))
        if rate == 0:
            return _GREATEST_PRICE
        of_a_tick = self.allowed + _ONE_MOVE
        self.debt = max(self.debt, -_MOST_TICKS_SAVED * of_a_tick)
        ticks = self.debt / of_a_tick
        learned = min(max(ticks, -_MOST_TICKS_LEARNED), _MOST_TICKS_LEARNED)
        self.log_price = _bounded(self.log_price + _INTEGRAL * learned)
        return math.exp(_bounded(self.log_price + _PROPORTIONAL * ticks))


def _bounded(log_price: float) -> float:
    return min(max(log_price, math.log(_LEAST_PRICE)), math.log(_GREATEST_PRICE))
