from pdma_stream.service.log import agent_queue
from pdma_stream.service.log.agent_queue import AgentQueue


def flowing(*offsets):
    queue = AgentQueue()
    queue.resume()
    queue.begin_catch_up()
    for offset in offsets:
        queue.put(offset, b"x")
    return queue


def taken(queue, offset, most=9):
    return [offset for offset, _ in queue.take(offset, most)]


def test_repeats_are_dropped_and_nothing_needs_reading_twice():
    queue = flowing(3, 4, 4, 5, 6)
    assert (taken(queue, 4, most=2), taken(queue, 6)) == ([4, 5], [6])
    assert not queue.needs_catch_up(7)


def test_a_gap_is_never_passed():
    queue = flowing(0, 2)
    assert (taken(queue, 0), taken(queue, 1)) == ([0], [])
    assert queue.needs_catch_up(1)
    assert taken(queue, 2) == [2]


def test_what_did_not_fit_is_a_gap(monkeypatch):
    monkeypatch.setattr(agent_queue, "MOST_BYTES", 2)
    queue = flowing(0, 1, 2)
    assert taken(queue, 0) == [0, 1]
    assert queue.needs_catch_up(2)


def test_the_log_is_read_during_a_rebalance_and_once_after_it():
    queue = flowing()
    queue.suspend()
    queue.begin_catch_up()
    assert queue.needs_catch_up(0)
    queue.resume()
    assert queue.needs_catch_up(0)
    queue.begin_catch_up()
    assert not queue.needs_catch_up(0)
