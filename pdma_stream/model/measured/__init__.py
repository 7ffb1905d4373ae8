"""Delays that are learned from measurements: pings between sites, and round trips that clients measure."""
