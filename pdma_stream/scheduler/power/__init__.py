"""Starting and stopping servers.

`control.py` does so for one tick. It asks `scale_up.py` which servers are needed, and `shedding.py` proposes
to the gate the moves that empty a server.
"""
