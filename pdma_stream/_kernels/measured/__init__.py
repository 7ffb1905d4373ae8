"""The loops of measured delays: smoothing samples, and a user's estimated delay to each server."""
