"""Shortest paths over the backhaul, without a matrix of all pairs of stations."""
