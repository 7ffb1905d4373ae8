"""The core as a Kafka service. `run.py` starts a worker, and an event then passes through, in order:

- `ingress/`, which reads and checks the public topics, keeps time, and appends to the log;
- `worker/`, whose Faust agent receives the log's records for the regions that the worker owns;
- `log/`, which applies them to a region, sends its commands and takes checkpoints;
- `api/`, which shows the outcome over HTTP.

`recovery/` writes a new checkpoint when the stored one cannot be used.
"""
