"""A PJNZ file as a zip archive, whose members are found by their suffix. Nothing is unpacked to disk."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from hivjax.errors import DataError
from hivjax.model.files.text import read_bytes

MOST_BYTES = 500_000_000
MOST_MEMBER_BYTES = 100_000_000  # the XML takes about 0.4 MB for each region, and the .DP up to 11 MB
_IGNORED = frozenset({"epptmplt", "__macosx"})  # folders of templates, and of what macOS adds


class Archive:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.label = str(path)
        raw = read_bytes(path, MOST_BYTES)
        with self._explaining_damage():
            self._zip = zipfile.ZipFile(io.BytesIO(raw))

    def members(self, suffix: str) -> list[zipfile.ZipInfo]:
        """Those whose names end in `suffix`, in any letter case."""
        paths = {member: member.filename.lower().replace("\\", "/").split("/") for member in self._zip.infolist()}
        ending = suffix.lower()
        return [member for member, path in paths.items() if path[-1].endswith(ending) and _IGNORED.isdisjoint(path)]

    def required(self, suffix: str, if_absent: str) -> bytes:
        """The one member with this suffix. `if_absent` follows the file's name in the error."""
        found = self.members(suffix)
        if not found and (inner := self.members(".pjnz")):
            raise DataError(f"{self.label} holds {inner[0].filename[:80]!r}. Unzip it, and give that file.")
        if not found:
            raise DataError(f"{self.label} {if_absent}")
        if len(found) > 1:
            listed = ", ".join(repr(member.filename[:80]) for member in found[:4])
            raise DataError(
                f"{self.label} has a layout that hivjax does not know: {len(found)} {suffix} members, not one "
                f"({listed})."
            )
        return self._unpacked(found[0])

    def optional(self, suffix: str) -> bytes:
        """The member with this suffix, or nothing unless there is just one."""
        found = self.members(suffix)
        return self._unpacked(found[0]) if len(found) == 1 else b""

    def _unpacked(self, member: zipfile.ZipInfo) -> bytes:
        if member.file_size > MOST_MEMBER_BYTES:
            raise DataError(
                f"{self.label}: {member.filename[-60:]!r} unpacks to more than {MOST_MEMBER_BYTES / 1e6:g} MB, "
                "the limit."
            )
        # Only deflate can be unpacked a limited amount at a time, whatever size the archive claims.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise DataError(f"{self.label} is not compressed as Spectrum does it. Save it again from Spectrum.")
        with self._explaining_damage(), self._zip.open(member) as stream:
            return stream.read(MOST_MEMBER_BYTES)

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        try:
            yield
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
            raise DataError(
                f"{self.label} is damaged, or is not a PJNZ file ({str(error)[:80]}). Copy or save it again."
            ) from None
