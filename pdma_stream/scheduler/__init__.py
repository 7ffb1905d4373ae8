"""The deterministic core: events in, commands out, with no I/O and no wall clock.

`core.py` takes events into `state/`, and calls `tick.py` for each tick. There `decide.py` collects moves at
the gate in `moves/`: the scheduler's own, those of `power/`, and those that a policy makes through `plan.py`.
All of them ask `costs.py`. `apply.py` then brings the commands into the state, and `measure.py` gives the
figures. `regions/` runs several such schedulers side by side.
"""
