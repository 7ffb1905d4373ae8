"""Warnings and errors about input that can be read, and still looks wrong."""
