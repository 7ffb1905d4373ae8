"""From bytes to values: encodings, lines, cells and times."""
