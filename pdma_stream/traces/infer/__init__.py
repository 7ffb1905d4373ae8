"""Decides which of a file's columns holds which field, from the titles and the first rows."""
