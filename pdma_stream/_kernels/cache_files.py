"""The files that keep machine code between runs.

numba judges a function's cache by that function's own source file. But machine code includes all that it
calls, so here one hash of all the kernels' sources is part of every file's name.
"""

import hashlib
import logging
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

_FOLDER = Path(__file__).parent
_SUFFIX = ".kernel"
_has_warned = False


def _hash(*parts: bytes) -> str:
    return hashlib.sha256(repr([hashlib.sha256(part).digest() for part in parts]).encode()).hexdigest()[:16]


def _hash_sources() -> str:
    sources = [*sorted(_FOLDER.rglob("*.py")), _FOLDER.parent / "arrays.py"]
    return _hash(*(path.read_bytes() for path in sources if path.is_file()))


_SOURCES = _hash_sources()


def path_in(folder: Path, name: str, variant: str) -> Path:
    """`variant` names all else that the code depends on, such as the argument types and the processor."""
    return folder / f"{name}-{_hash(variant.encode())}.{_SOURCES}{_SUFFIX}"


def write(path: Path, content: bytes) -> None:
    """Write the file whole or not at all, and remove those of other sources. A failure only costs time."""
    temporary = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        if _hash_sources() != _SOURCES:
            return  # The package was changed under this process, which may have imported some of each.
        temporary.write_bytes(content)
        temporary.replace(path)
    except OSError as error:
        _warn_once(path.parent, error.strerror or str(error))
    with suppress(OSError):
        temporary.unlink(missing_ok=True)
        for other in path.parent.glob(f"*{_SUFFIX}"):
            if not other.name.endswith(f".{_SOURCES}{_SUFFIX}"):
                other.unlink(missing_ok=True)


def warn_of_no_folder(configured: str) -> None:
    """numba does not say why it found no folder to write in, so its first choice is tried again here."""
    folder, cause = Path(configured or _FOLDER / "__pycache__"), "numba does not accept it"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = error.strerror or str(error)
    _warn_once(folder, cause)


def _warn_once(folder: Path, cause: str) -> None:
    global _has_warned
    if not _has_warned:
        _has_warned = True
        log.warning(
            "compiled code cannot be kept in %s (%s), so the next start compiles it again; "
            "NUMBA_CACHE_DIR names another folder",
            folder,
            cause,
        )
