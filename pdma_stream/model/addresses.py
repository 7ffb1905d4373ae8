"""What counts as a station's `address`, where clients reach the services on its server."""

import re
from ipaddress import ip_address
from urllib.parse import urlsplit

_MOST_CHARACTERS = 2000
_HOST_NAME = re.compile(r"(\w([\w-]*\w)?\.)*(?P<last>\w([\w-]*\w)?)\.?", re.ASCII)


def is_address(text: str) -> bool:
    """A host, with or without a port and a path, or a URL that has one."""
    if len(text) > _MOST_CHARACTERS or " " in text or not text.isprintable():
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
