"""Files compressed as .gz, .xz or .bz2."""

from __future__ import annotations

import importlib
import io
from pathlib import Path

from varlp._util.limits import check_memory
from varlp.errors import ModelError

SUFFIXES = (".gz", ".xz", ".bz2")
BYTES_PER_BYTE = 6.0  # of memory, to read a file
_MODULES = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\x00": "lzma", **{b"BZh%d1AY&SY" % level: "bz2" for level in range(1, 10)}}
_PIECE = 1 << 20


def plain_name(path: Path) -> Path:
    """The path without its compression's ending."""
    return path.with_suffix("") if path.suffix.lower() in SUFFIXES else path


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(10).startswith(tuple(_MODULES))


def expanded(data: bytes, path: Path) -> bytes:
    """The content, by its first bytes. The size limit is checked as it grows."""
    module = next((name for mark, name in _MODULES.items() if data.startswith(mark)), None)
    if module is None:
        return data
    import lzma
    import zlib

    pieces: list[bytes] = []
    try:
        with importlib.import_module(module).open(io.BytesIO(data)) as file:
            while piece := file.read(_PIECE):
                check_memory(
                    BYTES_PER_BYTE * (len(pieces) * _PIECE + len(piece)), f"expanding {path}", "use a smaller file"
                )
                pieces.append(piece)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ModelError(f"the compressed data is damaged or cut short ({error}); compress the file again") from None
    return b"".join(pieces)
