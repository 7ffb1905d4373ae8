"""The pool of processes under `pdma compare` and `pdma experiment`."""

import logging

from pdma_stream._kernels.shared import COMPILING
from pdma_stream.study.workers import worker_pool


def test_several_workers_say_once_that_they_compile(capfd):
    with worker_pool(2) as pool:
        list(pool.map(logging.warning, [COMPILING] * 4 + ["something else"]))
    said = sorted(capfd.readouterr().err.splitlines())
    assert said == [f"pdma: warning: {COMPILING}", "pdma: warning: something else"]
