"""Builds the named scenarios from public data that you have downloaded. docs/scenarios.md lists both."""

import argparse
import csv
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from pdma_stream import Positions, Scenario, Settings, Stations
from pdma_stream.arrays import Floats
from pdma_stream.errors import InputError, PdmaError
from pdma_stream.events import Links
from pdma_stream.model.geography import metres_between, points_of
from pdma_stream.settings.service import Files
from pdma_stream.study.experiment.busiest import Square
from pdma_stream.study.experiment.cpu import bundled
from pdma_stream.study.experiment.crowd import choose_users, gather_crowd
from pdma_stream.study.experiment.design import DESIGNS, HOUR_S
from pdma_stream.study.export import written_out
from pdma_stream.study.siting import make_stations
from pdma_stream.traces.cut import fix_sieve
from pdma_stream.traces.formats.planetlab import read_planetlab, reports_for
from pdma_stream.traces.load import read_positions
from pdma_stream.traces.positions import read_fixes
from pdma_stream.traces.text.files import reporting_os_errors
from pdma_stream.traces.time_order import by_time
from pdma_stream.traces.write import write_scenario

SETTINGS = Settings()
BUNDLE = DESIGNS["rush"].bundle
STEADY_SHARE, STEADY_EVERY_S = 0.1, 300

SF_MIDNIGHT = int(datetime.fromisoformat("2008-05-31T00:00-07:00").timestamp())
DOWNTOWN = Square(37.784, -122.418, 4000)
SITES_DOWNTOWN, SITES_ELSEWHERE = 147, 275  # The paper's counts.
CELLS_AN_ENODEB = 256

AUSTIN_START = int(datetime.fromisoformat("2017-03-21T06:20-05:00").timestamp())
AUSTIN_LAT, AUSTIN_LON, AUSTIN_RADIUS_M, AUSTIN_SITES = 30.30, -97.74, 20_000, 200


@dataclass
class Downloads:
    """Each is read once, when a scenario first needs it."""

    cabspotting: Path
    planetlab: Path
    opencellid: Path
    capmetrics: Path

    @cached_property
    def sites(self) -> Stations:
        return most_sampled_sites(self.opencellid)

    @cached_property
    def taxis(self) -> Positions:
        return read_positions(self.cabspotting, self.sites, _hours(SF_MIDNIGHT, 24))

    @cached_property
    def cpu(self) -> Floats:
        return read_planetlab(self.planetlab)

    @cached_property
    def buses(self) -> Positions:
        reading = _hours(AUSTIN_START, 4)
        return by_time(read_fixes([self.capmetrics], set(), reading, fix_sieve(reading, Stations.empty())))


def most_sampled_sites(path: Path) -> Stations:
    """A site is an eNodeB at the median position of its cells. The extract has only one operator."""
    samples: Counter[int] = Counter()
    spots: defaultdict[int, list[tuple[float, float]]] = defaultdict(list)
    with reporting_os_errors(path), path.open(encoding="utf-8-sig", newline="") as file:
        try:
            for cell in csv.DictReader(file):
                site = int(cell["cell"]) // CELLS_AN_ENODEB
                samples[site] += int(cell["samples"])
                spots[site].append((float(cell["lat"]), float(cell["lon"])))
        except (KeyError, TypeError, ValueError, csv.Error):
            raise InputError(f"{path}: needs a CSV with numbers under cell, samples, lat and lon") from None
    ranked = sorted(samples, key=lambda site: (-samples[site], site))
    lat, lon = ([round(median(spot[axis] for spot in spots[site]), 6) for site in ranked] for axis in (0, 1))
    sites = Stations.of(id=[f"enb-{site}" for site in ranked], lat=lat, lon=lon)
    inside = DOWNTOWN.holds(sites.lat, sites.lon)
    kept = Stations.concat([sites[inside][:SITES_DOWNTOWN], sites[~inside][:SITES_ELSEWHERE]])
    if len(kept) < SITES_DOWNTOWN + SITES_ELSEWHERE:
        raise InputError(
            f"{path}: needs {SITES_DOWNTOWN} sites in downtown San Francisco and {SITES_ELSEWHERE} around it"
        )
    return kept[np.argsort(kept.id)]


def sf_downtown(data: Downloads) -> Scenario:
    sites, taxis = (table[DOWNTOWN.holds(table.lat, table.lon)] for table in (data.sites, data.taxis))
    return _under_load(sites, _crowd(taxis, from_hour=19, hours=3, users=1000), data.cpu)


def sf_downtown_steady(data: Downloads) -> Scenario:
    return with_steady_links(sf_downtown(data))


def sf_wide(data: Downloads) -> Scenario:
    crowd = _crowd(data.taxis, from_hour=8, hours=6, users=879)
    return with_steady_links(_under_load(data.sites, crowd, data.cpu))


def sf_day(data: Downloads) -> Scenario:
    """Sizes and links are left to each run's seed, as `pdma experiment` needs them."""
    return Scenario(data.sites, data.taxis, reports_for(data.taxis, data.cpu, SETTINGS))


def austin(data: Downloads) -> Scenario:
    centre = points_of(np.full(len(data.buses), AUSTIN_LAT), np.full(len(data.buses), AUSTIN_LON))
    buses = data.buses[metres_between(points_of(data.buses.lat, data.buses.lon), centre) <= AUSTIN_RADIUS_M]
    if len(buses) < AUSTIN_SITES:
        raise InputError(f"{data.capmetrics}: only {len(buses)} fixes are in Austin on that morning")
    sites = make_stations(buses.lat, buses.lon, AUSTIN_SITES, SETTINGS)
    return with_steady_links(_under_load(sites, buses, data.cpu))


def with_steady_links(scenario: Scenario) -> Scenario:
    """Each link wavers about the delay that it has in the first tick."""
    first = scenario.links[scenario.links.time == scenario.links.time[0]]
    random = np.random.default_rng(SETTINGS.seed)
    parts = []
    for time in np.arange(first.time[0], scenario.positions.time[-1], STEADY_EVERY_S):
        ms = first.ms * random.uniform(1 - STEADY_SHARE, 1 + STEADY_SHARE, len(first))
        parts.append(replace(first, time=np.full(len(first), time), ms=ms.round(1)))
    return replace(scenario, links=Links.concat(parts))


def _hours(start: int, hours: int) -> Files:
    return Files(from_time=start, to_time=start + hours * HOUR_S)


def _crowd(taxis: Positions, from_hour: int, hours: int, users: int) -> Positions:
    layers = gather_crowd(taxis, SF_MIDNIGHT + from_hour * HOUR_S, hours * HOUR_S, users)
    return choose_users(layers, users, SETTINGS.seed)


def _under_load(sites: Stations, fixes: Positions, cpu: Floats) -> Scenario:
    """With the CPU use of the paper's rush hour, and all that is drawn written out."""
    reports = reports_for(fixes, bundled(cpu, BUNDLE, SETTINGS.seed).round(2), SETTINGS)
    return written_out(Scenario(sites, fixes, reports), SETTINGS)


class Recipe(NamedTuple):
    build: Callable[[Downloads], Scenario]
    needs: tuple[str, ...] = ("cabspotting", "opencellid", "planetlab")


RECIPES = {
    "sf-downtown": Recipe(sf_downtown),
    "sf-downtown-steady": Recipe(sf_downtown_steady),
    "sf-wide": Recipe(sf_wide),
    "sf-day": Recipe(sf_day),
    "austin": Recipe(austin, ("capmetrics", "planetlab")),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="scripts/build-scenarios", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(RECIPES)}; all by default")
    parser.add_argument("--cabspotting", type=Path, metavar="DIR", help="the taxis' new_*.txt files")
    parser.add_argument("--planetlab", type=Path, metavar="DIR", help="the CPU traces of 20110303")
    parser.add_argument("--opencellid", type=Path, metavar="FILE", help="cell_towers_san_francisco.csv")
    parser.add_argument("--capmetrics", type=Path, metavar="FILE", help="the buses' 2017-03-21.csv")
    parser.add_argument("--out", type=Path, metavar="DIR", default="scenarios", help="scenarios by default")
    given = parser.parse_args(arguments)
    names = given.names or list(RECIPES)
    for name in names:
        if name not in RECIPES:
            parser.error(f"no scenario is called {name}; choose from {', '.join(RECIPES)}")
        for source in RECIPES[name].needs:
            if (path := getattr(given, source)) is None:
                parser.error(f"{name} needs --{source}; give it, or name only the scenarios that you want")
            if not path.exists():
                parser.error(f"--{source} {path}: no such file or folder")
    data = Downloads(given.cabspotting, given.planetlab, given.opencellid, given.capmetrics)
    for name in names:
        try:
            scenario = RECIPES[name].build(data)
            write_scenario(scenario, given.out / name)
        except PdmaError as error:
            parser.exit(2, f"{parser.prog}: error: {name}: {error}\n")
        users = len(set(scenario.positions.user.tolist()))
        print(f"{given.out / name}: {len(scenario.stations)} stations, {users:,} users", flush=True)


if __name__ == "__main__":
    main()
