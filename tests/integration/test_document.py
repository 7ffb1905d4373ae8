"""The AsyncAPI document is up to date, and its schemas take what the decoder takes."""

import json
import re
import runpy

import pytest
from jsonschema import Draft7Validator

from pdma_stream.arrays import MAX_AMOUNT, MAX_CPU, MIN_MIPS
from pdma_stream.events import MAX_ID_LENGTH, MAX_TIME
from tests.support.decoding import ABSENT, GOOD, T, decode, event
from tests.support.schemas import DOCUMENT, ROOT, validator

NOTHING = [ABSENT, None, "", True, [], {}]
EDGES = [
    edge + step
    for edge in (-180, -90, 0, MIN_MIPS, 90, 180, MAX_CPU, MAX_AMOUNT)
    for step in (-1e-4, 0, 1e-4)
]
NUMBERS = [*EDGES, "1.5", " 2e1 ", "1,5", "NaN"]
TIMES = [-1, 0, T + 0.5, MAX_TIME + 1, str(T), "2023-11-14T22:14:00Z", "2023-11-14 22:14", "yesterday"]
IDS = [7, 7.5, "7", "u" * (MAX_ID_LENGTH + 1)]
VALUES = (
    dict.fromkeys(("time", "mark"), TIMES)
    | dict.fromkeys(("user", "id"), (*IDS, "é" * MAX_ID_LENGTH))
    | dict.fromkeys(("station", "server", "a", "b"), IDS)
    | dict.fromkeys(("state", "status"), ("up", "draining", "failed", "off"))
    | dict.fromkeys(("lat", "lon", "cpu", "mips", "memory_gb", "ms", "unknown"), NUMBERS)
)


def test_the_document_is_what_the_types_generate():
    script = runpy.run_path(str(ROOT / "scripts" / "asyncapi.py"))
    assert script["DOCUMENT"].read_bytes() == script["document"](), "run scripts/asyncapi.py"
    for schema in DOCUMENT["components"]["schemas"].values():
        Draft7Validator.check_schema(schema)


@pytest.mark.parametrize("topic", GOOD)
@pytest.mark.quick_cases(topic=["positions", "services"])
def test_the_schema_and_the_decoder_agree(topic):
    changes = [{name: value} for name, values in VALUES.items() for value in (*values, *NOTHING)]
    items = [
        *(event(topic, **change) for change in changes),
        *(event(topic, **{"lat": ABSENT, "lon": "", "station": "s1"} | change) for change in changes),
        *({"mark": time} for time in (*TIMES, None, "")),
        event(topic, mark=T, time=None),
    ]
    messages = [*items, *([GOOD[topic], item] for item in items), [], [[GOOD[topic]]], None, "text"]
    rejected = {rejection.offset for rejection in decode(topic, *messages).rejections}
    schema = validator(topic)
    assert 0 < len(rejected) < len(messages)
    assert [m for offset, m in enumerate(messages) if schema.is_valid(m) == (offset in rejected)] == []


def test_the_examples_in_the_manual_are_valid():
    examples = re.findall(r"```json\n(.*?)```", (ROOT / "docs" / "topics.md").read_text("utf-8"), re.DOTALL)
    for topic, example in zip(("positions", "commands", "routes", "rejected"), examples, strict=True):
        validator(topic).validate(json.loads(example))
