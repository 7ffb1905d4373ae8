"""What counts as a station's `address`, where clients reach the services on its server."""

import re
from collections.abc import Set
from ipaddress import ip_address
from urllib.parse import urlsplit

_MOST_CHARACTERS = 2000
_HOST_NAME = re.compile(r"(\w([\w-]*\w)?\.)*(?P<last>\w([\w-]*\w)?)\.?", re.ASCII)
_PLACEHOLDERS = {"n/a", "na", "nan", "none", "null", "unknown", "tbd", "true", "false"}
_PROPER_NOUN = re.compile(r"[A-Z][a-z][\w.-]*")


def addresses_among(texts: Set[str]) -> set[str]:
    """Beside streets, a name such as Broadway is one too, though a host could be called so."""
    found = set(filter(is_address, texts))
    if any(" " in text for text in texts):
        return {text for text in found if not _PROPER_NOUN.fullmatch(text)}
    return found


def is_address(text: str) -> bool:
    """A host, with or without a port and a path, or a URL that has one."""
    if len(text) > _MOST_CHARACTERS or " " in text or not text.isprintable():
        return False
    if text.lower() in _PLACEHOLDERS or (text.endswith(":") and not _is_ip(text)):
        return False
    if _is_ip(text):  # An IPv6 address needs no brackets while it has no port.
        return True
    is_url = "://" in text
    try:
        parts = urlsplit(text if is_url else f"//{text}")
        host, _ = parts.hostname or "", parts.port  # Reading the port checks it.
    except ValueError:
        return False
    if not is_url and "@" in parts.netloc:  # It is an email address.
        return False
    name = _HOST_NAME.fullmatch(host)
    # A name does not end in a number, as a house's number or "Hauptstr.5" does.
    return _is_ip(host) or bool(name and not name["last"][0].isdigit())


def _is_ip(text: str) -> bool:
    try:
        ip_address(text)
    except ValueError:
        return False
    return True
