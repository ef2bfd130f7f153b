"""Write files so that a kill or a full disk leaves the earlier file intact."""

import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from dolfhjb.errors import FileError, InputError


def as_path(path: Any) -> Path:
    try:
        text = os.fsdecode(path)
    except TypeError:
        raise InputError(f"path must be a string or a Path, but is {path!r:.80}.") from None
    if not text or "\0" in text:
        raise InputError(f"path must name a file, but is {text!r:.80}. Check the path.")
    return Path(os.path.expanduser(text))  # unlike Path's own, it leaves a name such as "~law.npz" alone


def require_writable(path: Any) -> None:
    """Say so before long work if its result could not be saved."""
    target = as_path(path).resolve()
    folder = next(parent for parent in target.parents if parent.exists())
    if target.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise FileError(f"Cannot write {path}. Choose a file in a folder that you may write to.")


@contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of ``path`` once it is complete. Makes missing folders."""
    target = as_path(path).resolve()
    draft = target.parent / f".{target.name[:64]}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.exists() and not target.is_file():  # a pipe or a device is written to, and stays
            content = io.BytesIO()
            yield content
            target.write_bytes(content.getvalue())
            return
        with draft.open("wb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror or error}. Choose another path.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
