"""Moves a service when the delay saved over the coming ticks pays for the move."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from pdma_stream import Plan, Policy
from pdma_stream._kernels.policies import least_delay
from pdma_stream._kernels.policies.lookahead.forecast import Forecast
from pdma_stream._kernels.policies.lookahead.local_search import best_servers
from pdma_stream._kernels.policies.lookahead.measured import best_servers_alone, weigh_measured
from pdma_stream._kernels.policies.lookahead.options import Options, Preferences, weigh
from pdma_stream.model import NONE, Ints
from pdma_stream.policies.lookahead.budget import Budget
from pdma_stream.policies.lookahead.links import UsualLinks
from pdma_stream.policies.lookahead.move_budget import MoveBudget
from pdma_stream.policies.lookahead.trails import Trails
from pdma_stream.policies.preemption import make_room, outranking, use_reservations


class Lookahead(Policy):
    def __init__(self) -> None:
        self._stations: list[str] = []
        """The ids for which the station numbers in what is learned stand."""
        self._trails, self._links = Trails(), UsualLinks()
        self._budget, self._gb_budget, self._move_budget = Budget(), Budget(), MoveBudget()

    def decide(self, plan: Plan) -> None:
        budgets = plan.settings.lookahead
        preferences = Preferences(
            ms_per_km=self._budget.price_ms(plan, budgets.km_per_user_hour, plan.commanded_km),
            ms_per_gb=self._gb_budget.price_ms(plan, budgets.gb_per_user_hour, plan.commanded_gb),
            takes_time=plan.move_s > 0,
            ms_per_move=self._move_budget.ms_per_move(plan),
            threshold_ms=float(plan.settings.delay.threshold_ms),
            overload_threshold=float(plan.settings.servers.overload_threshold),
            priority=plan.priority.copy(),
        )
        rows = np.flatnonzero(plan.covered)
        rows = rows[np.argsort(plan.station[rows], kind="stable")]
        options_of = self._learn(plan, rows, preferences)
        if (plan.in_cloud | plan.on_device)[rows].all():
            return
        origin = plan.host.copy()
        use_reservations(plan)
        # The budget decides for the default priority and below. Above it, a service is on time if it can be.
        make_room(plan, outranking(plan), takes_free_room=plan.priority > 0)
        options = options_of()
        # A ring of moves among full servers cannot start, so the room that it left is shared out again.
        if not self._move(plan, options, rows, origin):
            self._move(plan, options, rows, origin)
        _serve_the_rest(plan)
        plan.stay(plan.late, f"no allowed move was expected to pay at {_prices(plan, preferences)}")

    def _learn(self, plan: Plan, rows: Ints, preferences: Preferences) -> Callable[[], Options]:
        """Take in this tick, and return how to weigh the options of those whose service is at the edge."""
        is_ours = ~(plan.in_cloud | plan.on_device)[rows]
        if plan.settings.network.is_measured:
            # The next site that a user will be nearest to says less than what is measured where it is.
            self._trails, self._links = Trails(), UsualLinks()
            return lambda: weigh_measured(plan.cost_arrays, rows[is_ours], preferences)
        self._renumber(plan.server_ids.tolist())
        usual, forecast = self._links.learn(plan.backhaul), self._trails.learn(plan, rows)
        forecast = Forecast._make(column[is_ours] for column in forecast)
        return lambda: weigh(plan.cost_arrays, rows[is_ours], forecast, usual, preferences)

    def _move(self, plan: Plan, options: Options, rows: Ints, origin: Ints) -> bool:
        """Make each move that the budget covers, once its target has the memory. Returns whether all had."""
        users = rows[plan.movable[rows]]
        threshold = float(plan.settings.servers.overload_threshold)
        choose = best_servers_alone if plan.settings.network.is_measured else best_servers
        targets = choose(options, plan.cost_arrays.capacity, users, plan.priority, threshold)
        waiting = targets != plan.host[users]
        made = int(np.count_nonzero((plan.host != origin) & (origin != NONE)))
        waiting[waiting] = self._move_budget.affordable(plan, options, users[waiting], targets[waiting], made)
        while waiting.any():
            users, targets = users[waiting], targets[waiting]
            waiting = ~plan.move_all(users, targets, "forecast")
            if waiting.all():
                return False
        return True

    def save(self) -> Mapping[str, Any]:
        parts = {
            "trails": self._trails,
            "links": self._links,
            "budget": self._budget,
            "gb": self._gb_budget,
            "moves": self._move_budget,
        }
        saved = {name: dict(vars(part)) for name, part in parts.items()}
        saved["trails"]["onward"] = self._trails.onward.copy()  # The one array that is changed in place.
        return {"stations": self._stations} | saved

    def restore(self, saved: Mapping[str, Any]) -> None:
        saved = deepcopy(saved)
        self._stations, self._budget = saved["stations"], Budget.restore(saved["budget"])
        self._trails, self._links = Trails(**saved["trails"]), UsualLinks(**saved["links"])
        self._move_budget = MoveBudget(**saved.get("moves", {}))  # Format 2 has neither of these.
        self._gb_budget = Budget.restore(saved.get("gb", {}))

    def _renumber(self, stations: list[str]) -> None:
        if stations != self._stations:
            index_of = {name: index for index, name in enumerate(stations)}
            moved_to = np.array([index_of.get(name, NONE) for name in self._stations] + [NONE])
            self._trails.renumber(moved_to)
            self._links.renumber(moved_to)
            self._stations = stations


def _prices(plan: Plan, preferences: Preferences) -> str:
    budgets = plan.settings.lookahead
    prices = " and ".join(
        f"{price_ms:,.1f} ms a {unit}"
        for budget, price_ms, unit in (
            (budgets.km_per_user_hour, preferences.ms_per_km, "km"),
            (budgets.gb_per_user_hour, preferences.ms_per_gb, "GB"),
            (budgets.moves_per_user_hour, preferences.ms_per_move, "move"),
        )
        if budget is not None
    )
    if budgets.moves_per_user_hour is None:
        return f"the budget's price of {prices}"
    return f"a price of {prices}, or the budget had no move left"


def _serve_the_rest(plan: Plan) -> None:
    """A service that is new or cut off, and found no room nearby, goes wherever there is memory."""
    users = plan.by_priority(np.flatnonzero(plan.movable & np.isinf(plan.communication_ms)))
    if len(users):
        plan.move_all(users, least_delay.assign(plan.cost_arrays.trial(), np.inf, users))
