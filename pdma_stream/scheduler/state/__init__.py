"""What a scheduler remembers between ticks.

Events wait in `inbox.py`, and `state.py` applies them to users, servers, links and moves in flight.
`snapshot.py` saves and restores it all. `view.py` adds stations and delays for one tick, and goes to `moves`.
"""
