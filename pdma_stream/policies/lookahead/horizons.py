"""Which ticks a move is judged by. A heavy service moves late and seldom, so it looks further ahead."""

import numpy as np

from pdma_stream import Plan
from pdma_stream._kernels.policies.lookahead.forecast import DISCOUNT, HORIZON_TICKS, Horizons
from pdma_stream.model import Ints

P = dict(scale=60.0, top=0.93, span=2.0, power=1.0)


def horizons_of(plan: Plan, rows: Ints, ms_per_gb: float) -> Horizons:
    first_tick = np.ceil(plan.move_s[rows] / plan.settings.time.interval_s).clip(max=1e6).astype(np.int64)
    if not ms_per_gb:
        return Horizons.usual(len(rows))._replace(first_tick=first_tick)
    life = (1 + ms_per_gb * plan.state_gb[rows] / P["scale"]) ** P["power"] / (1 - DISCOUNT)
    discount = np.minimum(1 - 1 / life, P["top"])
    return Horizons(
        first_tick, np.maximum(HORIZON_TICKS, P["span"] / (1 - discount)).astype(np.int64), discount
    )
