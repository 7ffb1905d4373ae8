import json
import logging
import subprocess
import sys

import pytest

from pdma_stream.json_logging import JsonLines, RateLimit


def record(message="text", *arguments, at=0, line=1, name="pdma_stream.service", error=None):
    made = logging.LogRecord(name, logging.WARNING, "a.py", line, message, arguments, (None, error, None))
    made.created = 1_200_000_000 + at
    return made


def written(record):
    [line] = JsonLines().format(record).splitlines()
    return json.loads(line)


def test_a_line_has_its_time_level_logger_and_message():
    assert written(record("%d of %s", 3, "x", at=0.25)) == {
        "time": "2008-01-10T21:20:00.250+00:00",
        "level": "warning",
        "logger": "pdma_stream.service",
        "message": "3 of x",
    }


@pytest.mark.parametrize(
    ("text", "shown"),
    [('a\n{"level":"error"}', 'a\n{"level":"error"}'), ("\udcff é", "? é"), ("x" * 9000, "x" * 500)],
    ids=["line break", "not Unicode", "long"],
)
def test_any_text_stays_one_message(text, shown):
    assert written(record("%s", text))["message"] == shown


def test_a_faulty_logging_call_gives_a_line_without_its_arguments():
    assert written(record("%d sent", "hunter2"))["message"] == "%d sent"


def test_of_a_librarys_error_only_the_type_is_shown():
    error = ValueError("Bearer hunter2")
    assert written(record(name="aiohttp.server", error=error))["error"] == "ValueError"
    assert "ValueError: Bearer hunter2" in written(record(error=error))["error"]


def test_a_flood_is_cut_off_and_counted_and_holds_back_no_other_kind():
    limit = RateLimit(3)
    flood = [limit.filter(record("user %d", n, at=n / 10)) for n in range(100)]
    assert flood == [True] * 3 + [False] * 97
    assert limit.filter(record(line=2, at=10))
    first, second = record(at=60), record(at=61)
    assert [limit.filter(first), limit.filter(second)] == [True, True]
    assert written(first)["suppressed"] == 97
    assert "suppressed" not in written(second)


def test_a_clock_that_is_set_back_does_not_silence_the_log():
    limit = RateLimit(1)
    assert [limit.filter(record(at=at)) for at in (3600, 3601, 0)] == [True, False, True]


def test_a_process_limits_its_lines_and_keeps_libraries_at_warnings_even_at_debug():
    program = """
import logging, warnings
from pdma_stream.json_logging import log_as_json
from pdma_stream.settings.service import Log
log_as_json(Log(level="debug", lines_per_minute=2))
for number in range(50):
    logging.getLogger("pdma_stream.service").debug("ours %d", number)
    logging.getLogger("aiokafka.conn").info("a request, with its login")
warnings.warn("deprecated")
"""
    stderr = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    *ours, warning = (json.loads(line)["message"] for line in stderr.splitlines())
    assert ours == ["ours 0", "ours 1"]
    assert "deprecated" in warning
