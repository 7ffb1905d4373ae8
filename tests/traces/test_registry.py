from typing import get_args

import pytest

from pdma_stream.settings.service import Files
from pdma_stream.traces.formats import registry


@pytest.mark.parametrize(
    ("setting", "formats"), [("format", registry.POSITIONS), ("stations_format", registry.STATIONS)]
)
def test_the_settings_offer_exactly_the_registered_formats(setting, formats):
    offered = set(get_args(Files.model_fields[setting].annotation))
    assert offered == {"auto", "parquet", *(each.name for each in formats)}
