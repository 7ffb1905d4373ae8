"""What a tick does with measurements, before it decides. `learn.py` has the steps."""
