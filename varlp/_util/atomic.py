"""Writing a file so that it is either complete or untouched."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from varlp.errors import ModelError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path beside `path`, with the same suffix, that replaces it when the block succeeds."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ModelError(f"cannot write {path}: it is not an ordinary file; give a file's name")
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    try:
        scratch.touch(exist_ok=False)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise ModelError(
            f"cannot write {path}: {error.strerror or error}; check the folder and its free space"
        ) from None
    finally:
        if scratch.exists():
            scratch.unlink()
