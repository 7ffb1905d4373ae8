"""Scripts and styles, which a page carries within itself."""

import base64
import hashlib
from importlib.resources import files


def asset(name: str, package: str = __package__) -> str:
    return files(package).joinpath(name).read_text(encoding="utf-8")


def hash_source(text: str) -> str:
    """What a Content-Security-Policy calls this script or style."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
