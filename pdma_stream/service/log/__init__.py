"""The log, and the state that is a function of it.

`records.py` says what a log holds, and `packing.py` how it is stored. The agent's loop uses `runner.py` to
apply one partition's records to a state machine, which calls the scheduler, and `outputs.py` to send each
tick. The runner then saves the machine through `checkpoints.py`.
"""
