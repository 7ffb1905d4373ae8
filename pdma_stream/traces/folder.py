"""Which file holds each table of a scenario."""

import logging
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path

from pdma_stream.errors import InputError
from pdma_stream.traces.text.files import files_in, named

log = logging.getLogger(__name__)

RECORDED_SETTINGS, RECORDED_LOSSES = "settings.toml", "losses.json"
"""`pdma record` writes these beside the tables."""

_REQUIRED = ("stations", "positions")
_MAKING_STATIONS = "to make some up, run `pdma stations --positions FILE --count N --out FILE`"


def find_files(folder: Path | None, replacements: Mapping[str, Path | None]) -> dict[str, Path]:
    """For each table in `replacements`, the path given there, or else the folder's file if it has one."""
    present = {} if folder is None else {path.name: path for path in files_in(folder)}
    paths: dict[str, Path] = {}
    for table, replacement in replacements.items():
        name = f"{table}.csv"
        found = [present[each] for each in (name, f"{name}.gz", f"{table}.parquet") if each in present]
        advice = f"; {_MAKING_STATIONS}" if table == "stations" else ""
        if replacement:
            paths[table] = replacement
        elif found:
            paths[table] = found[0]
            for other in found[1:]:
                log.warning("%s is not read, as %s is there too", named(other), found[0].name)
        elif table not in _REQUIRED:
            _warn_of_misnamed(name, present)
        elif folder is None:
            raise InputError(f"no {table}: give a scenario folder, or --{table}{advice}")
        else:
            raise InputError(f"{named(folder / name)}: no such file; add it, or give --{table}{advice}")
    return paths


def _warn_of_misnamed(name: str, present: Mapping[str, Path]) -> None:
    """Warns of a file such as `utilisation.csv`, which would otherwise be skipped in silence."""
    table = name.partition(".")[0]
    stems = {found.partition(".")[0].lower(): path for found, path in present.items()}
    for stem in get_close_matches(table, stems, n=1, cutoff=0.85):
        log.warning("%s is not read; name it %s, or give it as --%s", named(stems[stem]), name, table)
