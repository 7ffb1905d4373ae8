"""What a scheduler remembers between ticks.

Events wait in `inbox.py`, and `state.py` applies them to users, servers, links and moves in flight.
`columns.py` declares what is known of a user. `snapshot.py` saves and restores it all.
"""
