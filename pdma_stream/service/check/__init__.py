"""`pdma serve --check`. It joins no group, and writes nothing."""
