"""A measure of work that no load on the machine can change."""

import sys


def lines_run(function):
    """How many lines of Python a call runs. Each round of a loop counts."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += event == "line"
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        function()
    finally:
        sys.settrace(before)
    return count
