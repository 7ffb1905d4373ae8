"""Our quick way through an expression gives what the library gives."""

import jmespath
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdma_producers.bridge.expressions import Expression
from pdma_producers.bridge.functions import Scope
from pdma_producers.bridge.records import Record, Unusable

NAMES = st.sampled_from("ab")
VALUES = st.recursive(
    st.sampled_from([None, True, False, 0, 0.0, 1, -2.5, "", "a", "ab"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner),
    max_leaves=12,
)
STEPS = st.sampled_from([".a", ".b", "[0]", "[1]", "[-1]", "[-3]", "[*]", "[]", "[1:]", ".*", "[?a]"])
PATHS = st.builds(lambda a, steps: a + "".join(steps), st.sampled_from("ab@"), st.lists(STEPS, max_size=3))
FORMS = st.sampled_from(
    [
        "{} || {}",
        "{} && {}",
        "{} | {}",
        "({}) == ({})",
        "({}) < ({})",
        "not_null({}, {})",
        "length({})",
        "!({})",
    ]
)
EXPRESSIONS = st.recursive(
    PATHS | st.sampled_from(["`0`", "`null`", "''", "`[]`", "[0]"]),
    lambda inner: st.builds(str.format, FORMS, inner, inner),
    max_leaves=4,
)


def outcome(search, value):
    try:
        return repr(search(value))
    except (Unusable, ValueError, TypeError):
        return "fails"


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(
    EXPRESSIONS, st.lists(VALUES | st.fixed_dictionaries({"a": VALUES, "b": VALUES}), min_size=1, max_size=3)
)
def test_every_expression_gives_what_the_library_gives(text, values):
    ours, theirs = Expression(text, Scope()), jmespath.compile(text)
    assert [outcome(ours.search, v) for v in values] == [outcome(theirs.search, v) for v in values]


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ('[$topic, topic, "$topic", \'$topic\', `"$key"`]', ["a/b", "own", "quoted", "$topic", "$key"]),
        ("'it\\'s $now'", "it's $now"),
        ("[$key, $headers.h, $headers.none, $now]", ["k", "é", None, 7]),
        ("items[?n == $message.wanted].n", [2]),
        ("split($topic, '/')[-1]", "b"),
        ("concat(wanted, '-', topic)", "2-own"),
        ("concat(wanted, missing) || lower('AB')", "ab"),
        ("replace(topic, 'o', 'gro')", "grown"),
        ("subtract(to_time('1970-01-01T00:01:00Z'), multiply(wanted, `3`))", 54),
        ("add(divide(wanted, `4`), missing)", None),
    ],
)
def test_reserved_names_and_functions(text, result):
    scope = Scope()
    scope.record, scope.now = Record(b"", "a/b", b"k", [("h", "é".encode()), ("none", None)]), 7
    scope.message = {"topic": "own", "$topic": "quoted", "wanted": 2, "items": [{"n": 1}, {"n": 2}]}
    assert Expression(text, scope).search(scope.message) == result


@pytest.mark.parametrize("text", ["split(@, '/')", "divide(@, `0`)", "@ < 'a'", "concat('a', [@])"])
def test_a_failure_does_not_quote_the_message(text):
    with pytest.raises(Unusable) as failure:
        Expression(text, Scope()).search(45.0123)
    assert "45" not in str(failure.value)
