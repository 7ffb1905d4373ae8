"""Loading says when a long stretch without any fix is closed up."""

import pytest

from pdma_stream import Settings, load_scenario


@pytest.mark.parametrize(
    ("gap_s", "count_gaps", "warns"),
    [(3 * 86_400, False, True), (3 * 86_400, True, False), (60, False, False)],
)
def test_a_gap_that_is_closed_up_is_warned_of(tmp_path, caplog, gap_s, count_gaps, warns):
    (tmp_path / "stations.csv").write_text("id,lat,lon\ns1,37.7,-122.4\n")
    (tmp_path / "positions.csv").write_text(f"time,user,station\n5,ann,s1\n{5 + gap_s},ann,s1\n")
    load_scenario(tmp_path, settings=Settings(time={"count_gaps": count_gaps}))
    assert len(caplog.messages) == warns
    assert ("(1, the longest of 3 days); --set time.count_gaps=true" in caplog.text) == warns
