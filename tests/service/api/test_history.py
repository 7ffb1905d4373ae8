"""`pdma explain --history`, from commands and acks on a real broker."""

import asyncio

from pdma_stream import Links, Stations
from pdma_stream.service.api import history
from pdma_stream.service.log.records import Configuration
from pdma_stream.service.setup import Setup
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.views.explanation import _history
from pdma_stream.wire.topics import Topics
from pdma_stream.wire.transfer import partition_of


def history_of(deployment, user):
    settings = ServiceSettings(acks={"enabled": True})
    configuration = Configuration(Stations.of(id="a", lat=0, lon=0), settings.decisions(), Links.empty())
    setup = Setup(configuration, settings, deployment.connection, Topics(deployment.prefix))
    return asyncio.run(history.History(setup).of(user))


def command(minute, user="ann", target="b"):
    action = "migrate" if target else "release"
    fields = {"id": f"main-{60 * minute}-1", "time": 60 * minute, "user": user, "action": action}
    return fields | {"source": "a", "target": target, "reason": "delay" if target else "departed"}


def test_the_last_commands_come_with_their_answers_once_each(deployment, monkeypatch):
    assert history_of(deployment, "ann") == {"history": [], "history_is_complete": True}
    monkeypatch.setattr(history, "_RECORDS_AT_ONCE", 7)
    deployment.create_topics(["commands", "acks"], 3)
    partition = partition_of(b"ann", [0, 1, 2])
    sent = [*map(command, range(1, 14)), command(12), b"junk", command(14, target=None)]
    deployment.send("commands", *sent, partition=partition, key=b"ann")
    deployment.send("commands", *[command(15, "bob")] * 9, partition=partition, key=b"bob")
    answers = [{"id": "main-660-1", "status": "failed"}, {"id": "main-720-10", "status": "failed"}]
    deployment.send("acks", answers, b"main-720-1", {"id": "main-780-1", "status": "completed"}, partition=2)

    found = history_of(deployment, "ann")
    assert [each["time"] // 60 for each in found["history"]] == list(range(5, 15))
    assert [each["answer"] for each in found["history"][-4:]] == ["failed", "none", "completed", None]
    move = "migrate from a to b (delay: its communication delay had reached the limit)"
    assert list(_history(found))[-3:] == [
        f"  1970-01-01 00:12:00 UTC  {move}; no answer",
        f"  1970-01-01 00:13:00 UTC  {move}; completed",
        "  1970-01-01 00:14:00 UTC  release from a (departed: the user had left)",
    ]
    monkeypatch.setattr(history, "_SEARCH_S", 0)
    assert history_of(deployment, "ann") == {"history": [], "history_is_complete": False}
