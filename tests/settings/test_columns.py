import pytest

from pdma_stream.cli.settings import settings as print_settings
from pdma_stream.errors import InputError
from pdma_stream.options import FlagsWithoutPolicy
from pdma_stream.settings.sources import as_environment, load_settings

TITLES = {"user": ' Plate, "no." = 1 ', "stations.id": "none", "lat": "Breite (°)\\"}


def test_any_title_survives_the_flag_a_child_process_and_a_printed_file(tmp_path, capsys):
    settings = FlagsWithoutPolicy(columns=[f"{field}={title}" for field, title in TITLES.items()]).load()
    assert settings.files.columns == TITLES
    variables = as_environment(settings)
    assert {load_settings(None, [], variables)} == {settings}
    print_settings(None, [f"files.columns={variables['PDMA_FILES_COLUMNS']}"])
    (tmp_path / "s.toml").write_text(capsys.readouterr().out, encoding="utf-8")
    assert load_settings(tmp_path / "s.toml", [], {}) == settings


def test_a_flag_replaces_only_its_own_field(tmp_path):
    (tmp_path / "s.toml").write_text('[files.columns]\nstations.id = "Site"\nuser = "Cab"\n')
    settings = FlagsWithoutPolicy(config=tmp_path / "s.toml", columns=["user=Plate"]).load()
    assert settings.files.columns == {"stations.id": "Site", "user": "Plate"}


@pytest.mark.parametrize("flag", ["Plate", "=Plate", "user="])
def test_a_flag_needs_a_field_and_a_title(flag):
    with pytest.raises(InputError, match="--column takes FIELD=TITLE"):
        FlagsWithoutPolicy(columns=[flag]).load()


@pytest.mark.parametrize("title", ["3", '""'])
def test_a_title_that_is_no_text_is_refused_with_its_line(tmp_path, title):
    (tmp_path / "s.toml").write_text(f"seed = 1\n[files.columns]\nuser = {title}\n")
    with pytest.raises(InputError, match=r"line 2: files\.columns\.user: .*[Ss]tring"):
        load_settings(tmp_path / "s.toml", [], {})
