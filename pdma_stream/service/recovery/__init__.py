"""`pdma recover`. `recover.py` reads what was sent, and `rebuild.py` makes a new state of it."""
