"""Base stations, and the edge servers at them."""

import re
from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pdma_stream.arrays import MAX_AMOUNT, Floats, Texts
from pdma_stream.events import NOT_GIVEN, Rule, StationIds, Table
from pdma_stream.model import draws
from pdma_stream.settings import Settings

ONLY_REGION = "main"
_REGION = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


@dataclass(frozen=True, eq=False)
class Stations(Table):
    """A server takes its station's id. `mips` 0 means no server; a size left out is drawn."""

    name = "stations"
    texts = ("id", "region", "zone")
    optional = ("mips", "memory_gb", "region", "zone")

    id: Texts
    lat: Floats
    lon: Floats
    mips: Floats
    memory_gb: Floats
    region: Texts
    zone: Texts = NOT_GIVEN

    def __post_init__(self) -> None:
        self._fill_columns_not_given()

    def ids(self) -> StationIds:
        """What events are checked against."""
        ids = StationIds(self.id.tolist())
        ids.zones = frozenset(self.zone.tolist()) - {""}
        return ids

    def rules(self, stations: Container[str]) -> Iterator[Rule]:
        counts = Counter(self.id.tolist())
        yield self._an_id("id")
        yield self._one_of("id", {text for text, count in counts.items() if count == 1}, "unique")
        yield self._within("lat", -90, 90)
        yield self._within("lon", -180, 180)
        yield self._within_or_empty("mips", 0, MAX_AMOUNT)
        yield self._within_or_empty("memory_gb", 0, MAX_AMOUNT)
        names = {name for name in set(self.region.tolist()) if _REGION.fullmatch(name)}
        expected = "1 to 64 letters, digits, '.', '_' or '-', for every station or for none"
        yield self._one_of("region", names, expected, or_empty=not names)

    def regions(self) -> list[str]:
        return sorted({name or ONLY_REGION for name in self.region.tolist()})

    def completed(self, settings: Settings) -> Self:
        """With every size filled in, and sorted by id so that the order of rows decides nothing."""
        servers = settings.servers
        keys, salt = draws.keys_of(self.id), draws.salt(settings.seed, "server size")
        drawn = servers.cores * draws.choose(servers.core_mips, keys, salt)
        sized = replace(
            self,
            mips=np.where(np.isnan(self.mips), drawn, self.mips),
            memory_gb=np.where(np.isnan(self.memory_gb), servers.memory_gb, self.memory_gb),
            region=np.where(self.region == "", ONLY_REGION, self.region),
        )
        return sized[np.argsort(self.id)]
