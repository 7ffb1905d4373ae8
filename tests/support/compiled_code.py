"""Lends the checkout's compiled code to a fresh install, which saves a test minutes."""

import shutil
import sys
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
LEFT_TO_COMPILE = "capacity._try_moves-"
"""Every run needs this kernel, so an install still shows that it can compile."""


def lend_compiled_code(environment):
    (packages,) = environment.glob("lib/*/site-packages")
    for path in (CHECKOUT / "pdma_stream").rglob("*.kernel"):
        if not path.name.startswith(LEFT_TO_COMPILE):
            copy = packages / path.relative_to(CHECKOUT)
            copy.parent.mkdir(exist_ok=True)
            shutil.copy(path, copy)


if __name__ == "__main__":
    lend_compiled_code(Path(sys.argv[1]))
