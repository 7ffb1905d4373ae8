"""The stations' column `address`, which a released file may have for a street's."""

import pytest

from pdma_stream import InputError, Stations
from pdma_stream.traces.load import read_stations
from pdma_stream.traces.write import write_table

ADDRESSES = [
    *("edge1", "edge-1.example.com", "edge_1.example.com.", "edge1:8443", "edge1:8443/api", "10.0.0.1"),
    *("10.0.0.1:80", "2001:db8::1", "[2001:db8::1]:443", "wss://edge.example/a?b=c", "grpc://10.0.0.1:9"),
]
OTHERS = [
    *("12 Main St", "Main St, Springfield", "12", "221b", "Hauptstr.5", "12/3", "Hauptstraße", "-", "?"),
    *("N/A", "unknown", "True", "h:", "Broadway", "St.Pauli"),
    *("ops@example.com", "edge1:99999", "edge1:http", "http://", "10.0.0.256", "=1+1", "[edge1]", "a..b"),
]


def test_what_is_no_host_or_url_is_ignored_with_one_warning(tmp_path, caplog):
    rows = [f's{n:02},0,{n / 100},"{text}"\n' for n, text in enumerate([*ADDRESSES, *OTHERS, ""])]
    (path := tmp_path / "stations.csv").write_text("id,lat,lon,Address\n" + "".join(rows), "utf-8")
    stations = read_stations(path)
    assert stations.address.tolist() == [*ADDRESSES, *[""] * (len(OTHERS) + 1)]
    assert caplog.messages == [
        f"{path}, line 13: the address '12 Main St' is no host or URL; such addresses are ignored"
    ]
    write_table(stations, path)
    assert read_stations(path).address.tolist() == stations.address.tolist()


def test_a_host_may_have_a_capital_where_there_are_no_streets(tmp_path):
    (path := tmp_path / "stations.csv").write_text("id,lat,lon,address\na,0,0,Edge1\nb,0,1,N/A\n")
    assert read_stations(path).address.tolist() == ["Edge1", ""]


def test_a_released_file_with_two_such_columns_still_opens(tmp_path):
    (path := tmp_path / "stations.csv").write_text("id,lat,lon,address,address\na,0,0,1 Elm St,Flat 2\n")
    assert not read_stations(path).has_addresses


@pytest.mark.parametrize("text", OTHERS[:2])
def test_a_table_made_in_python_is_refused(text):
    with pytest.raises(InputError, match="address must be a host or a URL"):
        Stations.of(id="a", lat=0, lon=0, address=text).check(())
