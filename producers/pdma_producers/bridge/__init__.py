"""`pdma-bridge`, which converts an operator's live feeds into the scheduler's input."""
