"""Sends an operator's controls, and learns what became of them. It knows only the public topics."""
