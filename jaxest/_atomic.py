"""Writing a file so that it appears whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ._errors import InputError

PARTIAL = ".jaxest-partial-"
"""What the name of an unfinished file begins with."""


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a path, such as 'fit.jaxest'; got {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on the disk."""
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write to {path}: it is a folder or a device. Give a file name.")
    if path.exists() and not os.access(path, os.W_OK):  # A rename would ignore the protection.
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f"{PARTIAL}{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        error.filename = str(path)  # The draft's name means nothing to the user.
        raise
    finally:
        draft.unlink(missing_ok=True)
