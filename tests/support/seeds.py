"""Seeds for tests of random worlds. `--quick` tries a few of them, and the full run tries all."""

import pytest


def seeds(count, quick):
    """Seeds 0 to `count` - 1, for `parametrize`. `--quick` runs only those in `quick`."""
    return [pytest.param(n, marks=() if n in quick else pytest.mark.more_seeds) for n in range(count)]
