"""Which logs a region has. Ingress and ownership go by this, and never ask how many regions there are."""

from typing import Generic, NamedTuple, TypeVar

from pdma_stream.service.log.input_offsets import InputStateMachine
from pdma_stream.service.log.multi_region import RegionMachine, RouterMachine
from pdma_stream.service.log.single_region import SingleRegionMachine
from pdma_stream.service.log.state_machine import StateMachine
from pdma_stream.service.topics import CHECKPOINTS, LOG, ROUTER_CHECKPOINTS, ROUTER_LOG, SERVER_TABLE

Machine = TypeVar("Machine", bound=StateMachine, covariant=True)


class Stage(NamedTuple, Generic[Machine]):
    """A state machine, with the topics of its log and its checkpoints."""

    machine: type[Machine]
    log: str
    checkpoints: str


class Layout(NamedTuple):
    input: Stage[InputStateMachine]
    """The stage that ingress appends to."""
    region: Stage[StateMachine]
    """The stage that runs the ticks. With one region there is no router, and this is also the input stage."""
    fetch_wait_ms: int
    fetch_min_bytes: int
    """Every ingress writes to every router, so with many regions its rounds must be fewer and fuller."""

    @property
    def stages(self) -> list[Stage[StateMachine]]:
        return list(dict.fromkeys([self.region, self.input]))

    @property
    def topics(self) -> list[str]:
        return [*(name for stage in self.stages for name in (stage.log, stage.checkpoints)), SERVER_TABLE]


def layout_for(regions: int) -> Layout:
    if regions == 1:
        only = Stage(SingleRegionMachine, LOG, CHECKPOINTS)
        return Layout(input=only, region=only, fetch_wait_ms=100, fetch_min_bytes=1)
    return Layout(
        input=Stage(RouterMachine, ROUTER_LOG, ROUTER_CHECKPOINTS),
        region=Stage(RegionMachine, LOG, CHECKPOINTS),
        fetch_wait_ms=min(max(100, 3 * regions**2), 1000),
        fetch_min_bytes=500_000,
    )
