"""The guard against a wrong stations file. `stored.py` reads what is in force, and `guard.py` judges."""
