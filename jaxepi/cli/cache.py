"""Keeps compiled code between runs. A cache that cannot be used costs time and nothing else.

Whoever can write an entry can have it run, so a folder that others can change is not used.
"""

import logging
import os
import re
import stat
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxepi._runtime import OFF
from jaxepi.compiling import location

_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)")
_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_ENTRIES = ("-cache", ".entry")
_LARGEST_FOLDER = 1 << 30


def enable() -> None:
    """Call before JAX is imported. The user's own JAX settings win, if they are safe."""
    chosen, folder = os.environ.get(_VARIABLE), None
    off = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in OFF
    local = chosen and chosen.removeprefix("file://")
    if not off and (local is None or (local and "://" not in local)):
        os.environ.pop(_VARIABLE, None)
        folder = _private_folder(local)
    if folder is not None:
        os.environ[_VARIABLE] = str(folder)
    location.folder = _private_folder(str(folder / "jaxepi")) if folder and chosen else folder
    if location.folder is not None:
        _drop_oldest(location.folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Matplotlib remarks on its font cache, which it keeps in the same cache folder.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    show = warnings.showwarning

    def show_unless_cache_trouble(message: Warning | str, *details: Any, **named: Any) -> None:
        trouble = _TROUBLE.match(str(message))
        if trouble is None:
            show(message, *details, **named)
        elif trouble[1] == "reading" and folder is not None and chosen is None:
            _discard(folder, trouble[2])

    warnings.showwarning = show_unless_cache_trouble


def _private_folder(chosen: str | None) -> Path | None:
    """The folder, made if need be, by a path without links; `None` if it cannot be used."""
    try:
        folder = (Path(chosen) if chosen else _user_cache() / "jaxepi").absolute()
        for step in (*reversed(folder.parents), folder):
            if not os.path.lexists(step):
                step.mkdir(mode=0o700, exist_ok=True)
            if danger := _danger(step, may_be_shared=step != folder):
                break
        danger = danger or _danger_within(folder)
        if not danger:
            return folder.resolve(strict=True)
    except (OSError, RuntimeError):  # RuntimeError: no home folder, or a loop of links
        return None
    warnings.warn(f"running without the cache of compiled code, since {danger}.", stacklevel=2)
    return None


def _danger(path: Path, may_be_shared: bool) -> str | None:
    """How another user could change this step of a path, given that they cannot change the steps
    before it. A shared folder with the sticky bit, like /tmp, protects what is already in it."""
    if sys.platform == "win32":  # whose access lists have no owner and mode to read
        return None
    about = path.lstat()
    if not _is_trusted(about.st_uid):
        return f"'{path}' belongs to another user"
    if stat.S_ISLNK(about.st_mode):
        target = path.parent / path.readlink()
        dangers = (_danger(step, may_be_shared=True) for step in reversed(target.parents))
        return next(filter(None, dangers), None) or _danger(target, may_be_shared)
    if _others_can_write(path, about) and not (may_be_shared and about.st_mode & stat.S_ISVTX):
        return f"others can write to '{path}' (chmod go-w stops that)"
    return None


def _danger_within(folder: Path) -> str | None:
    """An entry may be open itself, or have been left while the folder was."""
    if sys.platform == "win32":
        return None
    others_can_enter = folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for entry in folder.iterdir():
        with suppress(FileNotFoundError):  # another run has just dropped it
            if entry.name.endswith(_ENTRIES):
                about = entry.lstat()
                out_of_reach = stat.S_ISREG(about.st_mode) and not others_can_enter
                if out_of_reach and _is_trusted(about.st_uid):
                    continue
                if danger := _danger(entry, may_be_shared=False):
                    return danger
    return None


def _is_trusted(user: int) -> bool:
    # In a container, root's files may appear under another number.
    return user in (os.geteuid(), 0) or user == os.stat("/").st_uid


def _others_can_write(path: Path, about: os.stat_result) -> bool:
    if about.st_mode & stat.S_IWOTH:
        return True
    if not about.st_mode & stat.S_IWGRP:
        return False
    with suppress(OSError, AttributeError):  # with an access list, the group's bits are its mask
        if "system.posix_acl_access" in os.listxattr(path):
            return True
    return not _is_own_group(about.st_gid)


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of their own, and let it write by default."""
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(number)
    except KeyError:
        return False
    named_alike = number == user.pw_gid != 0 and group.gr_name == user.pw_name
    return named_alike and set(group.gr_mem) <= {user.pw_name}


def _user_cache() -> Path:
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}
    return Path.home() / usual.get(sys.platform, ".cache")


def _discard(folder: Path, function: str) -> None:
    """JAX never rewrites a corrupt entry, and names only the function that it belongs to."""
    with suppress(OSError):
        for entry in folder.glob(f"{function}-*"):
            entry.unlink(missing_ok=True)


def _drop_oldest(folder: Path) -> None:
    room = _LARGEST_FOLDER
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.iterdir() if path.is_file()]
        for about, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            room -= about.st_size
            if room < 0:
                path.unlink(missing_ok=True)
