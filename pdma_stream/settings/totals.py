"""What the limits and budgets, which apply to each region, come to for the whole network."""

from pdma_stream.settings.decisions import Settings


def totals(settings: Settings, regions: int) -> list[str]:
    """A sentence for each that is in force. There is none with one region."""
    if regions == 1:
        return []
    limits, sentences = settings.limits, []
    if (most := limits.migrations_per_tick) is not None:
        sentences.append(
            f"limits.migrations_per_tick is {most:,} for each of {regions} regions, "
            f"so up to {most * regions:,} migrations a tick in all"
        )
    if (most := limits.migrations_per_server) is not None:
        sentences.append(
            f"limits.migrations_per_server is {most:,} for each of {regions} regions, "
            f"so up to {most * regions:,} on a server that hosts services of them all"
        )
    budgets = vars(getattr(settings, settings.policy)) if settings.policy in ("lookahead", "lyapunov") else {}
    for unit in ("km", "moves"):
        if (rate := budgets.get(f"{unit}_per_user_hour")) is not None:
            sentences.append(
                f"{settings.policy}.{unit}_per_user_hour is {rate:g} for the users of each of {regions} "
                f"regions, so {rate:g} {unit} a user-hour in all; no region can spend what another saves"
            )
    return sentences
