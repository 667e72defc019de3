"""The container format of everything that is saved: a magic number, a version, sections and a checksum."""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from .errors import SnapshotError

_PREFIX = struct.Struct("<8sI")
_CHECKSUM_SIZE = 32


class Format(NamedTuple):
    """One kind of saved data, such as a machine's snapshot, with the means to pack and unpack it."""

    magic: bytes
    noun: str
    opener: str
    sections: Mapping[int, int]
    """The number of sections, by version."""

    def pack(self, sections: Sequence[bytes | bytearray]) -> bytes:
        """Join the sections into data of the latest version."""
        lengths = struct.pack(f"<{len(sections)}Q", *map(len, sections))
        body = b"".join((_PREFIX.pack(self.magic, max(self.sections)), lengths, *sections))
        return body + hashlib.sha256(body).digest()

    def marks(self, data: bytes | memoryview) -> bool:
        """Whether `data` is in this format, rather than source text. Text lacks the version's zero bytes."""
        return data[: len(self.magic)] == self.magic and data[_PREFIX.size - 2 : _PREFIX.size] == b"\0\0"

    def unpack(self, data: memoryview) -> tuple[int, list[memoryview]]:
        """The version and the sections. Later sizes come from these views, so none can exceed the data."""
        self._check_magic(data)
        latest = max(self.sections)
        version = _PREFIX.unpack_from(data)[1] if len(data) >= _PREFIX.size else latest
        if version > latest:
            raise SnapshotError(
                f"the {self.noun} has format version {version}, newer than this release's {latest}; "
                "upgrade asyncbef"
            )
        if version not in self.sections:
            raise self.damaged(f"there is no format version {version}")
        if len(data) < (offset := _PREFIX.size + 8 * self.sections[version]):
            raise self.damaged(f"it is truncated to {len(data)} bytes")
        lengths = struct.unpack_from(f"<{self.sections[version]}Q", data, _PREFIX.size)
        expected = offset + sum(lengths) + _CHECKSUM_SIZE
        if len(data) != expected:
            cause = "is truncated" if len(data) < expected else "has extra data"
            raise self.damaged(f"it {cause}, with {len(data):,} bytes where it declares {expected:,}")
        if hashlib.sha256(data[:-_CHECKSUM_SIZE]).digest() != data[-_CHECKSUM_SIZE:]:
            raise self.damaged("its checksum does not match, so it has been altered")
        return version, cut(data[offset:-_CHECKSUM_SIZE], lengths)

    def _check_magic(self, data: memoryview) -> None:
        if not data or not self.magic.startswith(data[: len(self.magic)]):
            if other := format_of(data):
                raise SnapshotError(f"this is a {other.noun}, not a {self.noun}; open it with {other.opener}")
            raise SnapshotError(
                f"this is not an asyncbef {self.noun}; pass the bytes that snapshot() returned"
            )

    def damaged(self, cause: str) -> SnapshotError:
        return SnapshotError(f"the {self.noun} is damaged: {cause}; restore from another copy")

    @contextmanager
    def checking(self) -> Iterator[None]:
        """A context for reading a header, which reports any bad value as a `SnapshotError`."""
        try:
            yield
        except SnapshotError:
            raise
        except KeyError as error:
            raise self.damaged(f"its header has no {error}") from None
        except (TypeError, ValueError, IndexError, RecursionError) as error:
            raise self.damaged(str(error)) from None


MACHINE = Format(b"asyncbef", "snapshot", "Machine.restore", {1: 5, 2: 6, 3: 6, 4: 6})
HOST = Format(b"asynchst", "saved host", "Host.restore", {1: 2, 2: 2})
RECORDING = Format(b"asyncrec", "recording", "'asyncbef debug'", {1: 2})


def format_of(data: bytes | memoryview) -> Format | None:
    """`None` is for source."""
    return next((kind for kind in (MACHINE, HOST, RECORDING) if kind.marks(data)), None)


def cut(data: memoryview, lengths: Sequence[int]) -> list[memoryview]:
    if sum(lengths) != len(data):
        raise ValueError("its parts are not of the sizes that it declares")
    parts, offset = [], 0
    for length in lengths:
        parts.append(data[offset : offset + length])
        offset += length
    return parts
