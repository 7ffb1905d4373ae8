"""JMESPath expressions, as Python functions.

The library's interpreter takes microseconds for each step of a path. So the usual steps become closures here,
and the library does the rest. A property test holds the two to the same results.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError, JMESPathTypeError
from jmespath.visitor import TreeInterpreter

from pdma_producers.bridge.functions import RESERVED_NAMES, Scope
from pdma_producers.bridge.records import Unusable
from pdma_stream.errors import quoted
from pdma_stream.notation import listed

Node = dict[str, Any]
Search = Callable[[Any], Any]

# Quoted text is matched too, so that a `$` inside it is passed over.
_QUOTED_OR_RESERVED = re.compile(r"""(["'`])(?:\\.|(?!\1)[^\\])*\1|\$(\w*)""", re.DOTALL)
_MESSAGE = "$message"
_CHAINS = ("subexpression", "index_expression", "pipe")


class Expression:
    """Raises a ValueError if the text is no expression."""

    def __init__(self, text: str, scope: Scope) -> None:
        tree = parse(text)
        self._search = _compile(tree, scope)
        self._path, self._scope, self._names_null = _path_of(tree), scope, _ends_in_null(tree)
        self._is_from_message = self._path is None and text.strip().startswith(_MESSAGE)
        if self._is_from_message:
            self._path = _path_of(parse(text.replace(_MESSAGE, "@", 1)))

    def search(self, value: Any) -> Any:
        try:
            return self._search(value)
        except JMESPathTypeError as error:  # Its own text quotes the value.
            raise Unusable(f"{error.function_name}() takes {' or '.join(error.expected_types)}") from None
        except Unusable:
            raise
        except Exception as error:  # The library lets Python's own errors through, as for "a" < 1.
            hint = "; a number that comes as text needs to_number()" if isinstance(error, TypeError) else ""
            raise Unusable(f"the expression fails on this message ({type(error).__name__}){hint}") from None

    def means_its_null(self, value: Any) -> bool:
        """JMESPath also gives null for whatever is missing or of another type.

        So a null counts only if a plain path leads to one, or if the expression ends in `null`.
        """
        if self._path is None:
            return self._names_null
        value = self._scope.message if self._is_from_message else value
        for step in self._path:
            if not isinstance(value, dict if isinstance(step, str) else list):
                return False
            try:
                value = value[step]
            except LookupError:
                return False
        return True


def is_true(value: Any) -> bool:
    """In JMESPath, 0 is true."""
    return bool(value) or type(value) in (int, float)


def parse(text: str) -> Node:
    try:
        tree: Any = jmespath.compile(_QUOTED_OR_RESERVED.sub(_as_call, text)).parsed
    except (JMESPathError, RecursionError):
        hint = "; a name with a hyphen needs double quotes" if re.search(r"\w-\w", text) else ""
        hint = hint or ("; a number needs backticks, as in `5`" if re.search(r"(^|[ (,=<>])\d", text) else "")
        raise ValueError(f"{quoted(text)} is no JMESPath expression{hint}") from None
    for node in _nodes(tree):
        if node["type"] == "function_expression":
            _check_call(node["value"], len(node["children"]))
    return dict(tree)


def _as_call(match: re.Match[str]) -> str:
    if match[1]:
        return match[0]
    if match[2] not in RESERVED_NAMES:
        names = listed([f"${name}" for name in RESERVED_NAMES])
        raise ValueError(f"{quoted(match[0])} is none of the reserved names: {names}")
    return f"reserved_{match[2]}()"


def _nodes(node: Node) -> Iterator[Node]:
    yield node
    for child in node["children"]:
        if isinstance(child, dict):  # A slice's children are numbers.
            yield from _nodes(child)


def _check_call(name: str, count: int) -> None:
    """The library would find these faults only at the first message."""
    if name not in Scope.FUNCTION_TABLE:
        raise ValueError(f"there is no function {name}()")
    parameters: Any = Scope.FUNCTION_TABLE[name]["signature"]
    takes_more = bool(parameters) and parameters[-1].get("variadic")
    if count < len(parameters) or (count > len(parameters) and not takes_more):
        raise ValueError(f"{name}() takes {len(parameters)} argument(s), not {count}")


def _ends_in_null(node: Node) -> bool:
    if node["type"] in ("or_expression", "and_expression", "pipe"):
        return _ends_in_null(node["children"][-1])
    return bool(node["type"] == "literal" and node["value"] is None)


def _path_of(node: Node) -> list[Any] | None:
    """The names and indices of a plain path, or None for any other expression."""
    if node["type"] in ("field", "index"):
        return [node["value"]]
    if node["type"] in ("current", "identity"):
        return []
    if node["type"] not in _CHAINS:
        return None
    parts = [_path_of(child) for child in node["children"]]
    return None if None in parts else [step for part in parts for step in part or ()]


def _compile(node: Node, scope: Scope) -> Search:
    if (path := _path_of(node)) is not None:
        return _follow(path)
    kind = node["type"]
    if kind == "literal":
        return lambda _: node["value"]
    if kind in _CHAINS:
        return _chain([_compile(child, scope) for child in node["children"]])
    if kind in ("or_expression", "and_expression"):
        left, right = (_compile(child, scope) for child in node["children"])
        decides = kind == "or_expression"
        return lambda value: first if is_true(first := left(value)) == decides else right(value)
    if kind == "function_expression":
        name, arguments = node["value"], [_compile(child, scope) for child in node["children"]]
        return lambda value: scope.call_function(name, [argument(value) for argument in arguments])
    interpreter: Any = TreeInterpreter(jmespath.Options(custom_functions=scope))
    return lambda value: interpreter.visit(node, value)


def _follow(path: list[Any]) -> Search:
    def follow(value: Any) -> Any:
        for step in path:
            if type(step) is str:
                value = value.get(step) if type(value) is dict else None
            else:
                value = value[step] if type(value) is list and -len(value) <= step < len(value) else None
        return value

    return follow


def _chain(steps: list[Search]) -> Search:
    def chain(value: Any) -> Any:
        for step in steps:
            value = step(value)
        return value

    return chain
