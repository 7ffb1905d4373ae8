"""Kafka's errors that no retry can mend, each with its cure."""

from aiokafka import TopicPartition, errors

from pdma_stream.errors import BrokerError

_INVALID_RECORD = "see that its cleanup.policy is delete, and that no broker-side validation applies to it"
_CURES: dict[type[BaseException], str] = {
    errors.TopicAuthorizationFailedError: "grant the rights that docs/security.md lists",
    errors.MessageSizeTooLargeError: "raise its max.message.bytes",
    errors.RecordListTooLargeError: "raise its segment.bytes",
    errors.CorruptRecordException: _INVALID_RECORD,
    errors.UnknownError: f"read the broker's log, and {_INVALID_RECORD}",  # aiokafka has no INVALID_RECORD.
    errors.InvalidTimestampError: "set this machine's clock, or widen the topic's message.timestamp limits",
    errors.InvalidTopicError: "choose another --prefix",
    errors.PolicyViolationError: "ask whoever runs the cluster about its policy",
}


class RefusedError(BrokerError):
    def __init__(self, topic: str, cause: BaseException, address: str = "") -> None:
        kafka = f"Kafka at {address}" if address else "Kafka"
        super().__init__(f"{kafka} refuses us {topic} ({type(cause).__name__}): {_CURES[type(cause)]}")
        self.is_of_size = isinstance(cause, errors.MessageSizeTooLargeError)


def refusal_of_write(topic: str, error: BaseException) -> RefusedError | None:
    return RefusedError(topic, error) if type(error) in _CURES else None


def as_refusal(error: BaseException | None) -> RefusedError | None:
    """The refusal behind an error from a read or a write, or None if the error is something else."""
    if isinstance(error, errors.TopicAuthorizationFailedError):
        return RefusedError(denied_topic(error), error)
    return error if isinstance(error, RefusedError) else None


def denied_topic(error: errors.TopicAuthorizationFailedError) -> str:
    denied = error.args[0] if error.args else "a topic"
    return str(denied.topic if isinstance(denied, TopicPartition) else denied)
