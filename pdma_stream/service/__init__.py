"""The core as a Kafka service. `run.py` starts a worker, and an event then passes through, in order:

- `ingress/`, which reads and checks the public topics, keeps time, and appends to the log;
- `worker/`, whose Faust agent applies the log of each region that the worker owns, and sends its commands;
- `log/`, which has the agent's parts: the records, the state machines and their checkpoints;
- `api/`, which shows the outcome over HTTP.

`recovery/` writes a new checkpoint when the stored one cannot be used.
"""
