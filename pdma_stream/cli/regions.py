"""`pdma regions`."""

from pathlib import Path
from typing import Annotated

import typer

from pdma_stream import options
from pdma_stream.errors import InputError


@options.with_flags
def regions(
    flags: options.FlagsWithoutPolicy,
    count: Annotated[int, typer.Option(metavar="N", help="How many regions.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where the stations go, with their regions.")],
    stations: options.StationsFile = None,
    positions: options.PositionsFile = None,
) -> None:
    """Split the stations into compact regions: of even size, or of even load when given positions."""
    from pdma_stream.study.regions import describe, load_of, with_regions
    from pdma_stream.traces.load import read_positions, read_stations
    from pdma_stream.traces.write import write_table

    settings = flags.load()
    if stations is None:
        raise InputError("--stations FILE is needed; `pdma stations` makes one from positions")
    if out.resolve() in [path.resolve() for path in (stations, positions) if path]:
        raise InputError(f"--out {out} would overwrite the input; choose another file")
    sites = read_stations(stations, settings.files)
    load = None
    if positions:
        fixes = read_positions(positions, sites, settings.files, may_be_far=settings.network.is_measured)
        load = load_of(sites, fixes, settings)
    divided = with_regions(sites, count, load)
    write_table(divided, out)
    print(*describe(divided, load), f"Wrote {out}", sep="\n")
