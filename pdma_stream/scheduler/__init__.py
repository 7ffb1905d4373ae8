"""The deterministic core: events in, commands out, with no I/O and no wall clock.

`core.py` takes events into `state/`, and calls `tick.py` for each tick. A tick collects moves at the gate in
`moves/`: its own, those of `power/`, and those that a policy makes through `plan.py`. `commands.py` turns
them into commands, and `measure.py` gives the figures. `regions/` runs several such schedulers side by side.
"""
