"""Reading and writing pickles."""

from __future__ import annotations

import os
import pickle
import shutil
import uuid
from pathlib import Path

from robustreg.data.snapshots import PROTOCOL
from robustreg.data.types import File


def write(value: object, target: File) -> None:
    """Pickle to an open file, or to a path. A failure leaves what was at the path whole."""
    if hasattr(target, "write"):
        target.write(pickle.dumps(value, protocol=PROTOCOL))
        return

    if Path(target).exists() and not Path(target).is_file():  # a pipe or a device, which must not be replaced
        Path(target).write_bytes(pickle.dumps(value, protocol=PROTOCOL))
        return

    path = Path(target).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {target}: the folder does not exist")

    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            pickle.dump(value, file, protocol=PROTOCOL)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(source: File) -> object:
    """Unpickle from an open file or a path."""
    content = source.read() if hasattr(source, "read") else Path(source).read_bytes()
    try:
        if not content.startswith(pickle.PROTO):
            raise pickle.UnpicklingError("it is not a pickle")
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{source} is not a saved result, or is damaged: {error}") from error
