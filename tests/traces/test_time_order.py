"""Events are sorted by time, and those of one time keep their order."""

import numpy as np
import pytest

from pdma_stream.events import Links
from pdma_stream.traces.time_order import by_time


@pytest.mark.parametrize("step", [1.0, 1e-3, 1e-12])
def test_the_order_is_that_of_a_stable_sort_however_close_the_times(step):
    time = np.random.default_rng(0).integers(300, size=5000) * step
    time[[7, 70, 700]] = np.nan, 3e10, np.nan
    links = Links.of(time=time, a=range(5000), b="", ms=range(5000))
    expected = links[np.argsort(np.nan_to_num(time, nan=-1), kind="stable")]
    np.testing.assert_equal(by_time(links).columns(), expected.columns())
