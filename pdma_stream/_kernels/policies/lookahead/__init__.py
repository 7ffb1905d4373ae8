"""The forecast, the options and the local search of `lookahead`."""
