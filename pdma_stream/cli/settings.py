"""`pdma settings`."""

import json
from itertools import groupby

from pdma_stream import options
from pdma_stream.settings.sources import FIELDS, SECRETS


def settings(config: options.ConfigFile = None, assignments: options.Assignments = None) -> None:
    """Print every setting with its help and its value, as a file that --config reads."""
    chosen = options.settings_from(config, assignments).model_dump(mode="json")
    for section, keys in groupby(FIELDS, lambda key: key.rpartition(".")[0]):
        if section:
            print(f"\n[{section}]")
        for key in keys:
            name = key.rpartition(".")[2]
            value = None if key in SECRETS else chosen.get(section, chosen)[name]
            print(f"# {FIELDS[key].description}")
            print(f"# {name} =" if value is None else f"{name} = {_toml(value)}")


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)
