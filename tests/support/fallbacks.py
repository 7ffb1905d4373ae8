"""What a run had to do without. It is listed in pytest's summary, and is a failure in CI."""

import os

import pytest

FALLBACKS = pytest.StashKey[set[str]]()


def fall_back(config, cause, consequence):
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(f"{cause}, which is not allowed in CI", pytrace=False)
    config.stash[FALLBACKS].add(f"{cause}: {consequence}.")
