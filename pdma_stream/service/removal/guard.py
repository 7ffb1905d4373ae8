"""Refuses stations that take the servers of over half the services away, unless a flag confirms that."""

from collections import Counter

import numpy as np

from pdma_stream.errors import InputError
from pdma_stream.model.geography import metres_between, points_of
from pdma_stream.model.stations import Stations
from pdma_stream.notation import counted
from pdma_stream.service.removal.stored import reading_stored
from pdma_stream.service.setup import Setup

_MISSING, _NO_MIPS, _FAR = "missing from the file", "with mips 0", "moved by more than radio.coverage_m"


async def refuse_mass_removal(setup: Setup, *, is_recovering: bool = False) -> None:
    """This only reads, so the running workers are left alone."""
    if setup.confirms_removal:
        return
    settings = setup.configuration.settings
    new = setup.configuration.stations.completed(settings)
    async with reading_stored(setup) as stored:
        if (old := await stored.stations()) is not None:
            if not (removed := _removed_servers(old, new, settings.radio.coverage_m)):
                return
            servers = await stored.servers_of_services(len(old.regions()))
        elif is_recovering:  # Only the commands are left, and they name servers without their places.
            servers = await stored.servers_of_services(len(setup.regions))
            removed = dict.fromkeys(set(servers) - set(new.id.tolist()), _MISSING)
            removed |= dict.fromkeys(new.id[new.mips == 0].tolist(), _NO_MIPS)
        else:  # The deployment is new, or the worker is about to refuse its state.
            return
    affected = [server for server in servers if server in removed]
    if len(affected) > len(servers) / 2:
        causes = Counter(removed[server] for server in sorted(set(affected)))
        listed = ", ".join(f"{counted(count, 'server')} {cause}" for cause, count in causes.items())
        raise InputError(
            f"--stations would remove the servers of {len(affected):,} of {counted(len(servers), 'service')} "
            f"in {setup.topics.prefix}.* ({listed}). Nothing was changed. Check the file and --prefix; "
            "if this is meant, drain those servers first, or add --confirm-removal"
        )


def _removed_servers(old: Stations, new: Stations, coverage_m: float) -> dict[str, str]:
    """Each with the cause. A station that no longer covers its old place is another one with the same id."""
    old = old[old.mips > 0]
    row_of = {name: row for row, name in enumerate(new.id.tolist())}
    same = new[np.array([row_of.get(name, 0) for name in old.id.tolist()], np.int64)]
    metres = metres_between(points_of(old.lat, old.lon), points_of(same.lat, same.lon))
    metres[old.is_cloud] = 0  # It covers no place.
    # Where several causes apply, the last one stands.
    causes = ((_FAR, metres > coverage_m), (_NO_MIPS, same.mips == 0), (_MISSING, same.id != old.id))
    return {name: cause for cause, rows in causes for name in old.id[rows].tolist()}
