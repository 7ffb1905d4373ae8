"""Brokers and real data. Whatever has to be done without is said in the summary, and fails in CI."""

import gc
import os
import signal
import uuid
from pathlib import Path

import pytest

from pdma_stream.demo.broker import embedded_broker
from tests.support import control_plane as control_planes
from tests.support.browser import required_browser
from tests.support.fallbacks import FALLBACKS, fall_back
from tests.support.kafka import Kafka, missing_requirement
from tests.support.kernels import undeclared_calls
from tests.support.real_data import RealData
from tests.support.service import Deployment

# Otherwise a failed assertion in these modules would not show its values.
pytest.register_assert_rewrite("tests.support.properties", "tests.support.monitoring")

SHARED = Path(__file__).resolve().parents[2] / "shared"
SERVER_FIXTURES = {"apache_kafka", "broker", "browser", "control_plane", "visitor"}
"""A test that uses one of these, even through another fixture, gets the `server` mark."""


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests that need no server")


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would the programs that we send it to.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    config.stash[FALLBACKS] = set()
    config.addinivalue_line("markers", "apache_kafka: needs Apache Kafka, not the embedded broker")
    config.addinivalue_line("markers", "server: starts a broker, worker, browser or other server")
    config.addinivalue_line("markers", "more_seeds: a further seed of a test that --quick also runs")
    config.addinivalue_line("markers", "not_quick: needs no server, but is left to the full run")
    config.addinivalue_line("markers", "quick_cases: the values of its parameters that --quick tries")
    config.addinivalue_line("markers", "long: takes minutes, and so is started early")
    # Hypothesis cannot see references from objects that `pytest_collection` froze, and warns without cause.
    config.addinivalue_line("filterwarnings", "ignore:It looks like `register_random` was passed")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The imported modules live to the end, so the garbage collector need not search them again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def pytest_itemcollected(item):
    if SERVER_FIXTURES.intersection(item.fixturenames) or item.get_closest_marker("apache_kafka"):
        item.add_marker("server")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[item for item in items if not is_quick(item)])
        items[:] = filter(is_quick, items)
    start_long_tests_first(items)


def is_quick(item):
    if any(map(item.get_closest_marker, ("server", "more_seeds", "not_quick"))):
        return False
    cases = item.get_closest_marker("quick_cases")
    return not cases or all(item.callspec.params[name] in values for name, values in cases.kwargs.items())


def start_long_tests_first(items):
    """Each process starts on an equal stretch of the list. The long tests go to those stretches' starts."""
    processes = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    long = [item for item in items if item.get_closest_marker("long")]
    count, start = len(items), 0
    items[:] = [item for item in items if item not in long]
    for number in range(processes):
        items[start:start] = long[number::processes]
        start += (count - start) // (processes - number)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("apache_kafka"):
        require_apache_kafka(item.config)


def pytest_terminal_summary(terminalreporter, config):
    if config.stash[FALLBACKS]:
        terminalreporter.section("not fully tested", yellow=True)
        for fallback in sorted(config.stash[FALLBACKS]):
            terminalreporter.line(fallback, yellow=True)


def require_apache_kafka(config):
    if cause := missing_requirement():
        fall_back(config, cause, "tests that need Apache Kafka were skipped")
        pytest.skip(f"needs Apache Kafka: {cause}")


@pytest.fixture(scope="session")
def broker(pytestconfig, tmp_path_factory):
    """HOST:PORT of the broker that all tests share; `prefix` keeps them apart."""
    if cause := missing_requirement():
        fall_back(pytestconfig, cause, "the embedded broker stood in for Apache Kafka")
        with embedded_broker() as address:
            yield address
    else:
        with Kafka(tmp_path_factory.mktemp("kafka")) as kafka:
            yield kafka.address


@pytest.fixture(scope="session")
def apache_kafka(pytestconfig, request):
    """`broker`, for tests that the embedded one cannot serve. The marker of this name starts no broker."""
    require_apache_kafka(pytestconfig)
    return request.getfixturevalue("broker")


@pytest.fixture
def control_plane(pytestconfig, tmp_path, request):
    """A test's own. It takes ten seconds to start, so each test that has one tries several things."""
    if not control_planes.is_installed():
        fall_back(pytestconfig, "Kubernetes is not installed (see CONTRIBUTING.md)", "its tests were skipped")
        pytest.skip("needs a Kubernetes control plane")
    with control_planes.ControlPlane(tmp_path / "kubernetes", **getattr(request, "param", {})) as running:
        yield running


@pytest.fixture
def visitor(pytestconfig):
    """A browser of the test's own."""
    with required_browser(pytestconfig) as browser:
        yield browser


@pytest.fixture(autouse=True)
def _kernels_are_called_as_declared():
    before = undeclared_calls()
    yield
    assert not undeclared_calls() - before


@pytest.fixture
def prefix():
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def deployment(broker, prefix, tmp_path):
    with Deployment(broker, prefix, tmp_path) as deployment:
        yield deployment


@pytest.fixture(scope="session")
def shared(pytestconfig):
    """The folder of real traces and scenarios beside the checkout."""
    if not (SHARED / "scenarios").is_dir():
        fall_back(pytestconfig, "../shared is absent", "the real-data tests were skipped")
        pytest.skip("needs the real data in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def real(shared, tmp_path_factory):
    """The real scenarios and their runs, for tests that would otherwise each make their own."""
    base = tmp_path_factory.getbasetemp()
    of_the_whole_run = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    return RealData(shared / "scenarios", of_the_whole_run / "real-data")


@pytest.fixture(scope="session")
def quick(pytestconfig):
    """Whether a test that loops over seeds should try only a few."""
    return pytestconfig.getoption("quick")


@pytest.fixture
def blank_charts(monkeypatch, quick):
    """For tests that look at no chart. Under --quick, charts are built but not drawn, which takes seconds."""
    if not quick:
        return
    from matplotlib.figure import Figure

    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, *given, **named: save(Figure(), *given, **named))
