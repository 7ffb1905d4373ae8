"""Runs all checks that can be run."""

from aiokafka.errors import KafkaError

from pdma_stream.errors import BrokerError, InputError, StateError
from pdma_stream.notation import counted
from pdma_stream.service.check.change import check_change
from pdma_stream.service.check.kafka import KafkaCheck
from pdma_stream.service.check.report import Report
from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import CHECKPOINTS, LOG
from pdma_stream.settings.service import read_secret
from pdma_stream.version import version
from pdma_stream.wire.metadata import metadata_of
from pdma_stream.wire.refusals import as_refusal


async def check(setup: Setup) -> Report:
    """The settings and the files were checked when the set-up was read."""
    read_secret(setup.settings.api.token, setup.settings.api.token_file)
    report, configuration = Report(), setup.configuration
    report.say(
        f"pdma-stream {version()} takes the settings and the files: "
        f"{counted(len(configuration.stations), 'station')} "
        f"in {counted(len(setup.regions), 'region')}, and {counted(len(configuration.links), 'link')}."
    )
    try:
        async with setup.connection.admin() as admin:
            kafka = KafkaCheck(setup, admin, report)
            await kafka.check_topics()
            await kafka.check_group()
            state_topics = await metadata_of(admin, [setup.topics[CHECKPOINTS], setup.topics[LOG]])
        if len(state_topics.topics) == len((CHECKPOINTS, LOG)):
            await check_change(setup, report)
        elif not state_topics.denied:
            report.say(f"Nothing is stored in {setup.topics.prefix}.*, so this would be a new deployment.")
    except StateError as error:
        report.fail(f"{error}; `pdma recover` is the way out")
    except (InputError, BrokerError, KafkaError) as error:
        report.fail(str(as_refusal(error) or error))
    return report
