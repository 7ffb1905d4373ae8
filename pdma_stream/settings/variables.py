"""Finds the `PDMA_*` variables that nothing reads. Their values are never shown, as they may be secrets."""

import difflib
import logging
import re
from collections.abc import Mapping, Set

from pdma_stream.errors import InputError, quoted
from pdma_stream.settings.sources import FIELDS, setting_of, variable_for

log = logging.getLogger(__name__)

_PREFIX = "PDMA_"
_SHADOW = variable_for("shadow")
_SERVICE_LINK = re.compile(
    r"[A-Z0-9_]+_(SERVICE_HOST|SERVICE_PORT(_[A-Z0-9_]+)?|PORT_\d+_(TCP|UDP|SCTP)(_(PROTO|PORT|ADDR))?)"
)
"""Kubernetes gives a pod these variables for each Service in its namespace."""
_OF_SERVICE_PODS = {"PDMA_USER", "PDMA_SOURCE_ADDRESS"}
"""`pdma kube run` gives these to the pods that it starts."""


def is_meant_for_us(name: str) -> bool:
    """Whether it has our prefix in any case, or is `PDMA_SHADOW` with a slip in the prefix."""
    return name.upper().startswith(_PREFIX) or _likeness(_letters(name), _letters(_SHADOW)) >= 0.9


def warn_of_unknown(variables: Mapping[str, str], of_flags: Set[str]) -> None:
    known = [*of_flags, *map(variable_for, FIELDS)]
    for name in _unknown(variables, of_flags):
        nearest = _SHADOW if _resembles_shadow(name) else _nearest(name, known)
        log.warning("%s is no setting or flag, and is ignored; the nearest is %s", _shown(name), nearest)


def refuse_misspelt_shadow(variables: Mapping[str, str], of_flags: Set[str]) -> None:
    for name in filter(_resembles_shadow, _unknown(variables, of_flags)):
        raise InputError(
            f"{_shown(name)} is no setting; did you mean {_SHADOW}? "
            "A worker that is not in shadow mode sends real commands, so rename or unset it"
        )


def _unknown(variables: Mapping[str, str], of_flags: Set[str]) -> list[str]:
    others = filter(is_meant_for_us, set(variables) - of_flags - _OF_SERVICE_PODS)
    return sorted(name for name in others if not setting_of(name) and not _is_of_kubernetes(name, variables))


def _is_of_kubernetes(name: str, variables: Mapping[str, str]) -> bool:
    """A name that ends in a bare `_PORT` may as well be a slip, such as `PDMA_HTTP_PORT=9000`."""
    if _SERVICE_LINK.fullmatch(name):
        return True
    is_of_a_service = name.removesuffix("_PORT") + "_SERVICE_HOST" in variables
    return name.endswith("_PORT") and (
        is_of_a_service or bool(re.match("(tcp|udp|sctp)://", variables[name]))
    )


def _resembles_shadow(name: str) -> bool:
    words = [*re.findall("[A-Z]+", name.upper()), _letters(name).removeprefix("PDMA")]
    return any("SHADOW" in word or _likeness(word, "SHADOW") > 0.8 for word in words)


def _nearest(name: str, known: list[str]) -> str:
    """All have the prefix, so it is left out of the comparison."""
    rest = name.upper().removeprefix(_PREFIX)
    return max(sorted(known), key=lambda each: _likeness(rest, each.removeprefix(_PREFIX)))


def _letters(name: str) -> str:
    return re.sub("[^A-Z]", "", name.upper())


def _likeness(a: str, b: str) -> float:
    return difflib.SequenceMatcher(None, a, b).ratio()


def _shown(name: str) -> str:
    """Quotes show a stray space, which is otherwise hard to see."""
    return name if re.fullmatch(r"\w+", name, re.ASCII) else quoted(name)
