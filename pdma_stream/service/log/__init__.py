"""The log, and the state that is a function of it.

`records.py` says what a log holds, and `packing.py` how it is stored. `runner.py` applies one partition's
records, as the agent queues them, to a state machine, which calls the scheduler. It sends the commands, and
then saves the machine to `checkpoints.py`.
"""
