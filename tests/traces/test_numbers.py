"""A column of numbers that is converted at once gives what Python's `float` gives for each cell."""

from random import Random

import pytest

from pdma_stream.traces.text.cells import plain_numbers


def test_to_the_last_bit():
    random = Random(0)
    cells = [repr(random.uniform(-1, 1) * 10.0 ** random.randint(-320, 300)) for _ in range(2000)]
    cells += [f"{random.random():.30f}" for _ in range(2000)]
    cells += [str(random.getrandbits(random.randint(1, 90))) for _ in range(2000)]
    assert plain_numbers(cells).tolist() == list(map(float, cells))


def test_forms_that_json_lacks():
    assert plain_numbers(["+1", ".5", "007", "2."]).tolist() == [1, 0.5, 7, 2]


@pytest.mark.parametrize(
    "cells",
    [[""], ["1,5"], ["1,2", ""], ["true"], ["null"], ['"1"'], ["[1]"], ["1e999"], ["1_0"], ["\udc80"]],
)
def test_anything_else_is_left_to_the_careful_reader(cells):
    assert plain_numbers(cells) is None
