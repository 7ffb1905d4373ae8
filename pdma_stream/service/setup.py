"""What a worker is started with."""

from dataclasses import dataclass
from functools import cached_property

from aiokafka import TopicPartition

from pdma_stream.service.log.compute_lock import ComputeLock
from pdma_stream.service.log.layout import Layout, layout_for
from pdma_stream.service.log.records import Configuration
from pdma_stream.service.release import release_of
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import Topics


@dataclass(frozen=True)
class Setup:
    configuration: Configuration
    settings: ServiceSettings
    connection: Connection
    topics: Topics
    confirms_removal: bool = False
    """Whether the stations may take the servers of most services away."""

    @cached_property
    def regions(self) -> list[str]:
        """A region's place here is its partition in each of the service's own topics."""
        return self.configuration.stations.regions()

    @cached_property
    def release(self) -> str:
        return release_of(self.settings.policy)

    @cached_property
    def compute_lock(self) -> ComputeLock:
        return ComputeLock()

    @cached_property
    def layout(self) -> Layout:
        return layout_for(len(self.regions))

    def own(self, topic: str, number: int) -> TopicPartition:
        return TopicPartition(self.topics[topic], number)
