"""From the public topics to the log.

`reader.py` fetches messages. `decode.py` turns them into events, and `rejections.py` reports the rest.
`clock.py` says when a tick closes. Events and closed ticks are appended to the log, for `worker/` to receive.
"""
