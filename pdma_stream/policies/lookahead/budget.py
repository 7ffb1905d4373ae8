"""The price of a km, which holds migrations to the budget."""

import math
from dataclasses import dataclass

from pdma_stream import Plan

# The price is this first guess, divided by the budget, times a factor that is learned.
_FIRST_MS_PER_USER_HOUR = 500.0
_LEAST_PRICE, _GREATEST_PRICE = 0.1, 1e6
# What a debt of one tick's allowance adds to the price's logarithm: while it lasts, and for good each tick.
_PROPORTIONAL, _INTEGRAL = 0.15, 0.006
# A burst, such as a drain, is repaid without being taken for the new normal.
_MOST_TICKS_LEARNED = 10.0
_MOST_TICKS_SAVED = 30.0
_ONE_MOVE_KM = 1.0  # Keeps the price steady when a tick's allowance is less than a move.


@dataclass
class Budget:
    """An account of km. A change of the budget opens a new one."""

    km_per_user_hour: float | None = None
    time: int | None = None
    """The time of the last tick."""
    allowed_km: float = 0.0
    """The last tick's share of the budget."""
    debt_km: float = 0.0
    log_price: float = 0.0
    was_advice: bool = False
    """Whether the last tick was in shadow."""

    def ms_per_km(self, plan: Plan) -> float:
        """Settle the last tick, and give the price for this one."""
        settings = plan.settings
        if settings.lookahead.km_per_user_hour is None:
            self.km_per_user_hour = None
            return 0.0
        rate = float(settings.lookahead.km_per_user_hour)
        is_same_budget = rate == self.km_per_user_hour
        # Advice spends nothing, so in shadow the price falls as fast as it ever could live. That low price
        # is dropped on going live, or the first real ticks would move everything.
        if not is_same_budget or (self.was_advice and not settings.shadow):
            self.km_per_user_hour, self.debt_km = rate, 0.0
            self.log_price = math.log(_FIRST_MS_PER_USER_HOUR / max(rate, 1e-9))
        if is_same_budget:
            self.debt_km += plan.commanded_km(self.time) - self.allowed_km
        self.time, self.was_advice = plan.time, settings.shadow
        self.allowed_km = rate * int(plan.covered.sum()) * settings.time.interval_s / 3600
        if rate == 0:
            return _GREATEST_PRICE
        tick_km = self.allowed_km + _ONE_MOVE_KM
        self.debt_km = max(self.debt_km, -_MOST_TICKS_SAVED * tick_km)
        ticks = self.debt_km / tick_km
        learned = min(max(ticks, -_MOST_TICKS_LEARNED), _MOST_TICKS_LEARNED)
        self.log_price = _bounded(self.log_price + _INTEGRAL * learned)
        return math.exp(_bounded(self.log_price + _PROPORTIONAL * ticks))


def _bounded(log_price: float) -> float:
    return min(max(log_price, math.log(_LEAST_PRICE)), math.log(_GREATEST_PRICE))
