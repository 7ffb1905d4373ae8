"""Reads CONFIG.toml, fills in the presets, and checks all that can be checked without a connection."""

import difflib
import ssl
import tomllib
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pdma_producers.bridge.config import (
    SOURCE_KINDS,
    Client,
    GtfsSource,
    KafkaSource,
    MqttSource,
    PrometheusSource,
    Source,
    WebhookSource,
)
from pdma_producers.bridge.conversion import Rules, fields_of
from pdma_producers.bridge.presets import PRESETS, Preset
from pdma_stream.errors import InputError, quoted
from pdma_stream.events import KINDS
from pdma_stream.events.columns import Number, Time, either
from pdma_stream.settings.service import Kafka, text_of
from pdma_stream.wire.connection import Connection


@dataclass(frozen=True)
class Plan:
    """One source, ready to run."""

    name: str
    source: Source
    rules: Rules
    folder: Path
    """The configuration's, from which relative paths count."""
    query: str = ""
    tls: ssl.SSLContext | None = None
    cluster: Connection | None = None
    """The Kafka cluster that it reads, unless that is ours."""


def load_plans(path: Path, *, will_connect: bool = True) -> list[Plan]:
    """A sample can be tried without the sources' secrets and certificates."""
    document = _read_toml(path)
    if unknown := document.keys() - {"source"}:
        raise InputError(
            f"{path}: there is no key {quoted(min(unknown))}; the file holds only [[source]] tables"
        )
    tables = document.get("source")
    if not tables or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}: source: give each source as a [[source]] table, with two brackets")
    plans: list[Plan] = []
    for number, table in enumerate(tables, 1):
        try:
            plan = _plan_of(table, path.parent)
            _check_against(plan, plans)
            plans.append(_with_credentials(plan) if will_connect else plan)
        except InputError as error:
            raise InputError(f"{path}, source {number}: {error}") from None
    counts = Counter(plan.name for plan in plans)
    return [
        plan if plan.source.name or counts[plan.name] == 1 else replace(plan, name=f"{plan.name}-{number}")
        for number, plan in enumerate(plans, 1)
    ]


def read_text(path: Path) -> str:
    try:
        return text_of(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path}: not UTF-8 text; save the file as UTF-8") from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _plan_of(table: dict[str, Any], folder: Path) -> Plan:
    model = SOURCE_KINDS[_one_of("kind", table.get("kind"), SOURCE_KINDS)]
    for key in table:
        if key in model.secrets:
            raise InputError(f"{key}: is a secret; give {key}_file or {key}_env")
        if key in ("file", "path") and model is GtfsSource:
            raise InputError(f"{key}: a file's path goes in url")
        _check_known("", key, model.model_fields, f"a {table['kind']} source")
    try:
        source = model.model_validate(table, context=folder)
    except ValidationError as error:
        raise _explained(error) from None
    preset = _preset_of(source)
    query = _query_of(source, preset) if isinstance(source, PrometheusSource) else ""
    rules = _rules_of(source, preset)
    return Plan(source.name or source.preset or rules.kind.name, source, rules, folder, query)


def _preset_of(source: Source) -> Preset:
    """A source without one gets an empty one."""
    is_prometheus, is_gtfs = source.kind == "prometheus", source.kind == "gtfs-realtime"
    name = source.preset or ("gtfs-realtime" if is_gtfs and source.to in (None, "positions") else None)
    if name is None:
        if source.to is None:
            raise InputError("to: is missing; give to and fields, or a preset")
        form = source.kind if is_prometheus or is_gtfs else "json"
        return Preset(_one_of("to", source.to, KINDS), {}, form)
    preset = PRESETS[_one_of("preset", name, PRESETS)]
    if (preset.format == "prometheus") != is_prometheus or (is_gtfs and preset.format != source.kind):
        raise InputError(f"preset: {name} cannot come from a {source.kind} source")
    if source.to not in (None, preset.to):
        raise InputError(f"to: the preset {name} feeds {preset.to}")
    return preset


def _query_of(source: PrometheusSource, preset: Preset) -> str:
    if source.query and source.selector:
        raise InputError("selector: narrows a preset's query, and has no use beside query")
    if not (source.query or preset.query):
        raise InputError("query: is missing")
    return source.query or (preset.query or "").replace("$selector", source.selector.strip("{} "))


def _rules_of(source: Source, preset: Preset) -> Rules:
    kind = KINDS[preset.to]
    columns = fields_of(kind)
    defaults = {"time": "value[0]"} if preset.format == "prometheus" else {}
    fields = {**defaults, **preset.fields, **source.fields}
    for name in source.fields:
        _check_known("fields.", name, columns, kind.name)
    for name, holds in columns.items():
        if not holds.optional and name not in fields:
            hint = '; "$now" is the time of arrival' if name == "time" else ""
            raise InputError(f"fields.{name}: is missing, and {kind.name} need it{hint}")
    if kind.alternatives and not any(fields.keys() >= set(group) for group in kind.alternatives):
        groups = tuple(" with ".join(group) for group in kind.alternatives)
        raise InputError(f"fields: {kind.name} need {either(groups)}")
    numbers = [name for name in fields if isinstance(columns[name], Number)]
    for name in source.scale:
        if name not in numbers or isinstance(columns[name], Time):
            raise InputError(f"scale.{name}: only a number in fields can be scaled; a time has time_unit")
    for name in source.lookup:
        if name not in fields or name in numbers:
            raise InputError(f"lookup.{name}: only a text in fields can be looked up")
    # A preset's factor goes with its own expression, and the source's comes on top.
    scale = {name: factor for name, factor in preset.scale.items() if name not in source.fields}
    scale |= {name: factor * scale.get(name, 1) for name, factor in source.scale.items()}
    return Rules(
        kind=kind,
        format=preset.format,
        each=source.each or preset.each,
        where=tuple(filter(None, [preset.where, source.where])),
        fields=fields,
        time_unit=source.time_unit,
        scale=scale,
        lookup=source.lookup,
        max_bytes=source.max_bytes,
    )


def _check_against(plan: Plan, earlier: list[Plan]) -> None:
    for number, other in enumerate(earlier, 1):
        if plan.source.name and plan.source.name == other.source.name:
            raise InputError(f"name: source {number} has the same")
        if (claim := _claim_of(plan)) and claim == _claim_of(other):
            raise InputError(
                f"{claim[0]}: must differ from that of source {number}, or the two share messages"
            )


def _claim_of(plan: Plan) -> tuple[str, object] | None:
    """What no two sources can have in common, and the key that would set them apart."""
    match source := plan.source:
        case WebhookSource():
            return "path", (source.listen, source.path)
        case MqttSource() if source.client_id:
            return "client_id", (source.url, source.client_id)
        case MqttSource():
            return "name", (source.url, source.topic, plan.rules.kind, source.name)
        case KafkaSource() if source.group:
            return "group", (source.broker, source.topic, source.group)
        case KafkaSource():
            return "name", (source.broker, source.topic, plan.rules.kind, source.name)
    return None


def _with_credentials(plan: Plan) -> Plan:
    source = plan.source
    for name in source.secrets:
        source.secret(name)
    if isinstance(source, Client) and source.uses_tls:
        return replace(plan, tls=_tls_of(source))
    if not (isinstance(source, KafkaSource) and source.broker):
        return plan
    for key in source.kafka:
        _check_known("kafka.", key, [*Kafka.model_fields, "password_env", "oauth_client_secret_env"], "kafka")
    try:
        return replace(plan, cluster=Connection(source.broker, source.cluster_settings(plan.folder)))
    except ValidationError as error:
        raise _explained(error, "kafka") from None
    except InputError as error:
        raise InputError(str(error).replace("--broker", "broker:")) from None


def _tls_of(source: Client) -> ssl.SSLContext:
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=source.ca_file)
        if source.cert_file:
            key = "cert_file"
            context.load_cert_chain(source.cert_file, source.key_file, password="")
    except OSError as error:
        raise InputError(f"{key}: cannot be used: {error.strerror}") from None
    return context


def _one_of(key: str, value: object, allowed: Collection[str]) -> str:
    if isinstance(value, str) and value in allowed:
        return value
    given = "and is missing" if value is None else f"not {quoted(value)}"
    raise InputError(f"{key}: must be {either(tuple(allowed))}, {given}")


def _check_known(section: str, key: str, known: Collection[str], owner: str) -> None:
    if key not in known:
        close = difflib.get_close_matches(key, known, n=1)
        hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(known)}"
        raise InputError(f"{quoted(section + key)} is no key of {owner}; {hint}")


def _explained(error: ValidationError, *section: str) -> InputError:
    first = error.errors()[0]
    key = ".".join(map(str, (*section, *first["loc"])))
    cause = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
    cause = "is missing" if first["type"] == "missing" else cause.replace("String should", "must")
    return InputError(f"{key}: {cause}" if key else cause)
