"""Whether another user could put code of theirs in a folder."""

import os
import stat
import sys
from pathlib import Path

_ROOT = 0


def exposed_path(folder: Path) -> Path | None:
    """The entry, folder or parent that another user may change, if there is one."""
    if sys.platform == "win32":  # Its modes say nothing about other users.
        return None
    folder = folder.resolve()
    for parent in folder.parents:
        status = parent.stat()
        # In a sticky folder, such as /tmp, none can replace what another has made.
        sticky = status.st_mode & stat.S_ISVTX
        if _is_foreign(status) or (_is_shared(status) and not sticky):
            return parent
    status = folder.stat()
    if _is_foreign(status) or _is_shared(status):
        return folder
    reachable = status.st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for entry in folder.iterdir():
        try:
            status = entry.lstat()
        except FileNotFoundError:  # Another run has trimmed it.
            continue
        linked = stat.S_ISLNK(status.st_mode)
        if linked or _is_foreign(status) or (reachable and _is_shared(status)):
            return entry
    return None


def _is_foreign(status: os.stat_result) -> bool:
    return status.st_uid not in (_ROOT, os.geteuid())


def _is_shared(status: os.stat_result) -> bool:
    by_all = status.st_mode & stat.S_IWOTH
    by_group = status.st_mode & stat.S_IWGRP
    return bool(by_all or (by_group and not _is_own_group(status.st_gid)))


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of that name, and let it write."""
    import grp
    import pwd

    try:
        user = pwd.getpwuid(os.geteuid()).pw_name
        group = grp.getgrgid(number)
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}
