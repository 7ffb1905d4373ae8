"""What tests share is in tests/support, so that any test module can be changed or moved by itself."""

import ast
from pathlib import Path

import pytest

TESTS = Path(__file__).parent


def forbidden_imports(source):
    """The names that this code imports from tests/, other than from tests/support."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = "." * node.level + (f"{node.module}." if node.module else "")
            names += [package + alias.name for alias in node.names]
    ours = [name for name in names if name.split(".")[0] in ("tests", "conftest", "")]
    return [name for name in ours if name.split(".")[:2] != ["tests", "support"]]


def test_tests_import_each_other_only_through_support():
    found = {file: forbidden_imports(file.read_text()) for file in TESTS.rglob("*.py")}
    assert TESTS / "conftest.py" in found
    assert {file: names for file, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "forbidden"),
    [
        ("from tests.support.worlds import Town", []),
        ("from tests.support import worlds", []),
        ("from tests.conftest import SHARED", ["tests.conftest.SHARED"]),
        ("from tests.model import test_equations", ["tests.model.test_equations"]),
        ("from . import test_equations", [".test_equations"]),
        ("def late():\n    import tests.test_gym", ["tests.test_gym"]),
    ],
)
def test_each_way_to_import_another_test_is_noticed(source, forbidden):
    assert forbidden_imports(source) == forbidden
