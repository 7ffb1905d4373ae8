"""`pdma record`: what the topics hold, written as a scenario."""
