"""Writing a file completely or not at all."""

import contextlib
import errno
import os
import secrets
import shutil


def replace_file(path: str | os.PathLike[str], data: bytes) -> None:
    """Make `data` the content of `path`; on any failure, leave `path` as it was.

    An existing file keeps its permissions, and a symbolic link stays a link. A pipe
    or a device cannot be replaced, and is written directly.
    """
    exists = os.path.exists(path)
    if exists and not os.path.isfile(path):
        with open(path, "wb") as file:
            file.write(data)
        return
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".{secrets.token_hex(8)}.part")
    try:
        if exists and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        with open(draft, "xb") as file:
            if exists:
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        # The user has never heard of the draft, so the message names the target.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)
