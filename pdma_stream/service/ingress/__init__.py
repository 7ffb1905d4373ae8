"""From the public topics to the log.

`reader.py` repeats `rounds.py`. In each, `partitions.py` fetches messages, `decode.py` makes events of them
(most by way of `plain.py`), and `rejections.py` reports the rest. `feed.py` says whether `clock.py` or
`live_clock.py` closes ticks. Events and closed ticks are appended to the log, for `worker/` to receive.
"""
