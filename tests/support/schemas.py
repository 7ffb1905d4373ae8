"""The committed AsyncAPI document, read as an integrator would read it."""

import json
from pathlib import Path

from jsonschema import Draft7Validator

ROOT = Path(__file__).parents[2]
DOCUMENT = json.loads((ROOT / "docs" / "asyncapi.json").read_bytes())


def validator(topic):
    payload = DOCUMENT["channels"][topic]["messages"][topic]["payload"]
    return Draft7Validator(payload | {"components": DOCUMENT["components"]})
