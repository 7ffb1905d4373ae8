"""The file formats, each in its own module. `registry.py` lists them, and chooses one for a file."""
