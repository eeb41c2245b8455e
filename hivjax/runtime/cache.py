"""Keeping compiled code on disk between runs."""

import atexit
import contextlib
import os
import re
import stat
from pathlib import Path

import jax

from hivjax.errors import InputError

DEFAULT_MEGABYTES = 500.0
_LEAST_COMPILE_SECONDS = 0.01  # reading a quicker program from disk saves nothing
_ENTRIES = "*-cache"  # JAX's names for them; nothing else in the folder is touched
_DAMAGE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")
_OTHERS_MAY_WRITE = stat.S_IWGRP | stat.S_IWOTH


def enable_cache(folder: str | os.PathLike[str] | None = None, *, megabytes: float = DEFAULT_MEGABYTES) -> Path | None:
    """Keep compiled code on disk, so that later runs start sooner. The command line does this by itself.

    Compiled code is run when it is read, so a folder that another user can write to is refused.

    Args:
        folder: by default `$HIVJAX_CACHE`, or else `~/.cache/hivjax`. If that variable is empty, there is no cache.
        megabytes: when Python starts using the cache and when it exits, the entries that were used longest ago are
            removed until the rest fit in this.

    >>> hj.enable_cache("compiled").name  # doctest: +SKIP
    'compiled'
    """
    from jax.experimental.compilation_cache import compilation_cache

    if not megabytes > 0:
        raise InputError(f"megabytes must be a positive number, not {megabytes!r}.")
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = os.environ.get("HIVJAX_CACHE", str(home / "hivjax")) if folder is None else folder
    if not folder:
        return None
    path = _private_folder(Path(folder).absolute())
    _prune(path, megabytes)
    atexit.unregister(_prune)
    atexit.register(_prune, path, megabytes)
    if jax.config.values["jax_compilation_cache_dir"] != str(path):
        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
    return path


def _private_folder(path: Path) -> Path:
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError as error:
        raise InputError(f"The cache folder {path} cannot be made: {error.strerror}.") from None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & _OTHERS_MAY_WRITE):
        raise InputError(f"Another user can write to the cache folder {path}. Choose a private one, or chmod 700 it.")
    if not os.access(path, os.W_OK):
        raise InputError(f"The cache folder {path} cannot be written to.")
    return path


def _prune(folder: Path, megabytes: float) -> None:
    with contextlib.suppress(OSError):  # another run may be pruning too
        entries = {path: path.stat() for path in folder.glob(_ENTRIES) if path.is_file()}
        size = 0
        for path in sorted(entries, key=lambda path: -max(entries[path].st_atime, entries[path].st_mtime)):
            size += entries[path].st_size
            if size > 1e6 * megabytes:
                path.unlink()


def discard_damaged(folder: Path, warning: str) -> None:
    """JAX compiles again past a damaged entry, but only warns and never replaces it. This removes that program's."""
    if match := _DAMAGE.match(warning):
        for path in folder.glob(f"{match[1]}-{_ENTRIES}"):
            with contextlib.suppress(OSError):
                path.unlink()
