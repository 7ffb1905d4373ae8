"""The rules that every move obeys, whoever proposes it.

`gate.py` takes a move if no row of `holds.py` forbids it and the cost model finds room, and then applies the
limits. `evacuation.py` proposes the scheduler's own moves. What passes goes on to `commands.py`.
"""
