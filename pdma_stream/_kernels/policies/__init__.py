"""How each built-in policy scores and chooses servers."""
