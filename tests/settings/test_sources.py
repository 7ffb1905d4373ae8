import tomllib

import pytest
from pydantic import SecretStr

from pdma_stream.errors import InputError
from pdma_stream.settings.service import ServiceSettings, read_secret
from pdma_stream.settings.sources import as_environment, load_settings
from tests.support.command import pdma

SECRET = "hunter2"
LOGIN = {
    "PDMA_KAFKA_SECURITY_PROTOCOL": "SASL_SSL",
    "PDMA_KAFKA_USERNAME": "me",
    "PDMA_KAFKA_PASSWORD": SECRET,
    "PDMA_API_TOKEN": SECRET,
}
CHANGES = ["services.mips=1000,2000", "acks.enabled=true", "limits.migrations_per_tick=0", "seed=9"]


@pytest.fixture
def config(tmp_path):
    def write(content):
        path = tmp_path / "pdma.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def test_the_file_beats_defaults_variables_beat_the_file_and_set_beats_all(config):
    path = config("[delay]\nthreshold_ms = 1\ntask_bits = 1\nmigration_ms = 1\n")
    variables = {"PDMA_DELAY_TASK_BITS": "2", "PDMA_DELAY_MIGRATION_MS": "2"}
    outcome = pdma("settings", "--set", "delay.migration_ms=3", PDMA_CONFIG=str(path), **variables)
    expected = {"threshold_ms": 1, "task_bits": 2, "migration_ms": 3, "task_million_instructions": 60}
    assert tomllib.loads(outcome.stdout)["delay"] == expected


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("services.mips", "1000, 2000", (1000, 2000)),
        ("services.mips", "[1500]", (1500,)),
        ("network.topology", '"direct"', "direct"),
        ("acks.enabled", "true", True),
        ("limits.migrations_per_tick", "0", 0),
        ("limits.migrations_per_tick", "none", None),
    ],
)
def test_text_is_read_as_the_type_of_its_setting(key, text, expected):
    section, name = key.split(".")
    settings = load_settings(None, [f"{key}={text}"], {})
    assert settings.model_dump()[section][name] == expected
    assert load_settings(None, [], {f"PDMA_{section}_{name}".upper(): text}) == settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(config, encoding, line_end):
    path = config("# Zürich\n[delay]\nthreshold_ms = 60.5\n".replace("\n", line_end).encode(encoding))
    assert load_settings(path, [], {}).delay.threshold_ms == 60.5


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("seed = 1\n[delay]\nthreshold_ms = -1\n", 3, "delay.threshold_ms: must be greater than 0, not -1"),
        ("[servers]\nmemory_gb = 1\n[services]\nmemory_gb = -1\n", 4, "services.memory_gb: must be"),
        ("\ndelay.treshold_ms = 5\n", 2, "did you mean delay.threshold_ms?"),
        ("\nnetwork = { topology = 'ring' }\n", 2, "must be 'geographic' or 'direct', not 'ring'"),
        ("[network]\nmin_ms = 90\n", 2, "min_ms must not exceed max_ms"),
        ("[delay]\nthreshold_ms = nan\n", 2, "finite"),
        ("[delay]\nthreshold_ms = true\n", 2, "cannot be true or false"),
        ("[services]\nmips = [1000, true]\n", 2, "cannot be true or false"),
        ("seed = 1\npolicy = pdma\n", 2, "not valid TOML"),
        ("[services]\nmips = [1000,\n", 2, "not valid TOML"),
        ("seed = 1\n# Zürich\n".encode("cp1252"), 2, "not UTF-8"),
    ],
)
def test_a_bad_file_is_named_with_line_and_cause(config, content, line, cause):
    path = config(content)
    error = pdma("settings", "--config", path).error()
    assert error.startswith(f"{path}, line {line}: ")
    assert cause in error


def test_a_missing_file_is_named(tmp_path):
    path = tmp_path / "absent.toml"
    assert pdma("settings", "--config", path).error() == f"{path}: No such file or directory"


def test_a_bad_value_is_blamed_on_the_source_that_won(config):
    flags, bad = ["settings", "--config", config("acks.timeout_ticks = 2")], {"PDMA_ACKS_TIMEOUT_TICKS": "x"}
    assert pdma(*flags, **bad).error().startswith("PDMA_ACKS_TIMEOUT_TICKS: acks.timeout_ticks: ")
    assert pdma(*flags, "--set=acks.timeout_ticks=y", **bad).error().startswith("--set: acks.timeout_ticks: ")


def test_printed_settings_read_back_the_same(config):
    printed = pdma("settings", *(f"--set={change}" for change in CHANGES)).stdout
    assert load_settings(config(printed), [], {}) == load_settings(None, CHANGES, {}) != ServiceSettings()


def test_a_child_process_gets_the_same_settings():
    settings = load_settings(None, CHANGES, LOGIN)
    assert load_settings(None, [], as_environment(settings)) == settings


def test_secrets_are_read_but_never_printed():
    settings = load_settings(None, [], LOGIN)
    assert read_secret(settings.kafka.password, None) == SECRET
    printed = pdma("settings", **LOGIN).stdout
    assert 'username = "me"' in printed
    assert SECRET not in printed + repr(settings) + settings.model_dump_json()


@pytest.mark.parametrize("form", ["kafka.password={}", "kafka.pasword={}", "api.token {}", "api.token:{}=="])
def test_a_secret_in_a_flag_is_refused_unseen(form):
    error = pdma("settings", "--set", form.format(SECRET)).error()
    assert error.startswith("--set")
    assert SECRET not in error


@pytest.mark.parametrize("form", ['password = "{}"', "password = {}", 'pasword = "{}"'])
def test_a_secret_in_the_file_is_refused_unseen_whatever_the_file_is_called(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "PDMA_live.toml").write_text(f"[kafka]\n{form.format(SECRET)}\n")
    error = pdma("settings", "--config", "PDMA_live.toml", **LOGIN).error()
    assert error.startswith("PDMA_live.toml, line 2: ")
    assert SECRET not in error


def test_a_password_that_would_go_unused_is_refused_unseen():
    error = pdma("settings", PDMA_KAFKA_PASSWORD=SECRET).error()
    assert "need security_protocol" in error
    assert SECRET not in error


def test_a_secret_file_is_read_without_its_line_end_and_refused_if_empty(config):
    assert read_secret(None, config(f"{SECRET}\n")) == read_secret(SecretStr(f"{SECRET}\r\n"), None) == SECRET
    with pytest.raises(InputError, match="the secret is empty"):
        read_secret(None, config("\n"))
