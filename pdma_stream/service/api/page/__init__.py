"""The live page at `/`. `document.py` is the page itself, and `overview.py` what it asks for each second."""
