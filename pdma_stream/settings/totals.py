"""What the limits and budgets, which apply to each region, come to for the whole network."""

from pdma_stream.settings.decisions import Settings


def totals(settings: Settings, regions: int) -> list[str]:
    """A sentence for each that is in force. There is none with one region."""
    if regions == 1:
        return []
    limits, sentences = settings.limits, []
    on_a_server = "on a server that hosts services of them all"
    for name, what in (
        ("migrations_per_tick", "migrations a tick in all"),
        ("migrations_per_server", on_a_server),
        ("moves_in_flight", "moves in flight in all"),
        ("moves_in_flight_per_server", on_a_server),
    ):
        if (most := getattr(limits, name)) is not None:
            sentences.append(
                f"limits.{name} is {most:,} for each of {regions} regions, so up to {most * regions:,} {what}"
            )
    budgets = vars(getattr(settings, settings.policy)) if settings.policy in ("lookahead", "lyapunov") else {}
    for unit in ("km", "moves", "GB"):
        if (rate := budgets.get(name := f"{unit.lower()}_per_user_hour")) is not None:
            sentences.append(
                f"{settings.policy}.{name} is {rate:g} for the users of each of {regions} "
                f"regions, so {rate:g} {unit} a user-hour in all; no region can spend what another saves"
            )
    return sentences
