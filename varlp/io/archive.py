"""Zip archives of .npy arrays, read without unpickling and without trusting the sizes that they claim."""

from __future__ import annotations

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from lzma import LZMAError
from pathlib import Path

from numpy.lib import format as npy

from varlp._util.arrays import Array
from varlp._util.limits import check_memory
from varlp.errors import ModelError, VarlpError

DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, LZMAError, tokenize.TokenError, OSError, EOFError, RuntimeError, SyntaxError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)


@contextmanager
def opened(path: Path, kind: str) -> Iterator[zipfile.ZipFile]:
    """Whatever goes wrong while the archive is open is reported as damage."""
    if not path.is_file():
        raise ModelError(f"cannot read {path}: no such file; check the path")
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except VarlpError:
        raise
    except DAMAGE as error:
        raise ModelError(
            f"this is damaged, or is not {kind} ({type(error).__name__}: {error}); save it again"
        ) from None


def read_array(archive: zipfile.ZipFile, name: str) -> Array:
    size = archive.getinfo(name).file_size
    with archive.open(name) as member:
        header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(member)
        if dtype.hasobject:
            raise ModelError(f"{name} holds pickled objects, which varlp never loads; save plain numeric arrays")
        if math.prod(shape) * dtype.itemsize > size or size > 2000 * archive.getinfo(name).compress_size + 1e6:
            raise ModelError(
                f"{name} claims the shape {shape}, which is more than it holds; the file is damaged, so save it again"
            )
    check_memory(size, f"the array {name}", "use a smaller model")
    with archive.open(name) as member:
        return npy.read_array(member, allow_pickle=False)
