"""A program's input: it arrives in chunks of any size, and is read as if it had come whole."""

import codecs
import re
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto

from .arithmetic import HIGHEST, LOWEST

_SPACES = re.compile(rb"[ \t\n\r\v\f]*")
_NON_DIGITS = re.compile(rb"[^0-9]*")
_DIGITS = re.compile(rb"[0-9]*")
_ZEROS = re.compile(rb"0*")

# Any number of up to so many digits fits in 64 bits.
SAFE_DIGITS = 18
# Patterns for the common cases of `&`, and of `~` beyond ASCII, where the whole value is already in the
# buffer.
WHOLE_NUMBER = {
    "strict": re.compile(rb"[ \t\n\r\v\f]{0,64}+([+-]?+[0-9]{1,%d}+)(?=[^0-9])" % SAFE_DIGITS),
    "skip": re.compile(rb"[^0-9]{0,64}?(-?+[0-9]{1,%d}+)(?=[^0-9])" % SAFE_DIGITS),
}
WHOLE_CHARACTER = re.compile(
    rb"(?:[\xc2-\xdf]|\xe0[\xa0-\xbf]|\xed[\x80-\x9f]"
    rb"|(?:[\xe1-\xec\xee\xef]|\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf])[\x80-\xbf]"
)

# `&` pauses at each multiple of this in the buffer, so that a flood of digits cannot lengthen a turn.
_SCAN = 16 * 1024
# A number that is being read stops growing here, past any 64-bit value, so that endless digits take no
# memory.
SATURATED = 2**63


class Short(Enum):
    """Why a read gave no value."""

    WAIT = auto()
    """More input must come first."""
    QUOTA = auto()
    """It needs a byte past the quota."""
    AGAIN = auto()
    """It has scanned enough for one round, and must be called again."""
    END = auto()
    """It met the end of the input, with no character or no digit."""
    NO_NUMBER = auto()
    """It met something other than a number."""


class Stage(IntEnum):
    """How far an unfinished `&` has come."""

    SPACES = 0
    SIGNED = 1
    DIGITS = 2


@dataclass(slots=True, eq=False, repr=False)
class Input:
    """A buffer of one run's input, with the progress of an `&` that has read only part of its number."""

    buffer: bytearray = field(default_factory=bytearray)
    cursor: int = 0
    dropped: int = 0  # bytes that were read and have left the buffer
    ended: bool = False
    ends_in_newline: bool = False  # for a hint
    limit: int = HIGHEST
    stage: Stage = Stage.SPACES
    negative: bool = False
    magnitude: int = 0

    @property
    def consumed(self) -> int:
        return self.dropped + self.cursor

    @property
    def unread(self) -> int:
        return len(self.buffer) - self.cursor

    @property
    def end(self) -> int:
        """The index in `buffer` of the first byte that is missing or past the quota."""
        size = len(self.buffer)
        return size if self.dropped + size <= self.limit else self.limit - self.dropped

    @property
    def is_exhausted(self) -> bool:
        return self.ended and self.cursor == len(self.buffer)

    def feed(self, data: bytes | memoryview) -> None:
        if self.cursor:
            self.drop_read()
        if data:
            self.buffer += data
            self.ends_in_newline = data[-1] == 10

    def close(self) -> None:
        self.ended = True

    def drop_read(self) -> None:
        del self.buffer[: self.cursor]
        self.dropped += self.cursor
        self.cursor = 0

    def read_byte(self) -> int | Short:
        if self.cursor >= self.end:
            return self._shortage(self.cursor)
        self.cursor += 1
        return self.buffer[self.cursor - 1]

    def read_code_point(self) -> int | Short:
        start = self.cursor
        window = bytes(self.buffer[start : max(start, min(start + 4, self.end))])
        for size in range(1, len(window) + 1):
            try:
                text, _ = codecs.utf_8_decode(window[:size], "strict", False)
            except UnicodeDecodeError as error:
                self.cursor += error.end
                return 0xFFFD
            if text:
                self.cursor += size
                return ord(text)
        shortage = self._shortage(start + len(window))
        if shortage is not Short.END or not window:
            return shortage
        # The input ends inside a character.
        try:
            window.decode()
        except UnicodeDecodeError as error:
            self.cursor += error.end
        return 0xFFFD

    def read_number(self, rule: str) -> int | Short:
        """Carry on with `&` from where the last call stopped."""
        buffer, end = self.buffer, self.end
        if self.stage is Stage.SPACES and (match := WHOLE_NUMBER[rule].match(buffer, self.cursor, end)):
            self.cursor = match.end()
            return int(match[1])
        stop = min(end, (self.cursor // _SCAN + 1) * _SCAN)
        if rule == "skip":
            if (
                self.stage is not Stage.DIGITS
                and self.cursor < stop
                and buffer[self.cursor] not in b"0123456789"
            ):
                self._skip(_NON_DIGITS, stop)
                self.negative = buffer[self.cursor - 1] == ord("-")
                self.stage = Stage.SIGNED if self.negative else Stage.SPACES
        elif self.stage is Stage.SPACES and self.cursor < stop:
            self._skip(_SPACES, stop)
            if self.cursor < stop and buffer[self.cursor] in b"+-":
                self.negative = buffer[self.cursor] == ord("-")
                self.stage = Stage.SIGNED
                self.cursor += 1
        if self.cursor < stop:
            self._read_digits(stop)
        if self.cursor >= stop:
            shortage = Short.AGAIN if stop < end else self._shortage(self.cursor)
            if shortage is not Short.END:
                return shortage

        missing = None if self.stage is Stage.DIGITS else Short.NO_NUMBER if self.cursor < stop else Short.END
        value = max(-self.magnitude, LOWEST) if self.negative else min(self.magnitude, HIGHEST)
        self.forget_number()
        return missing or value

    def forget_number(self) -> None:
        self.stage, self.negative, self.magnitude = Stage.SPACES, False, 0

    def _read_digits(self, stop: int) -> None:
        first = self.cursor
        if self.magnitude == 0:
            self._skip(_ZEROS, stop)
        significant = self.cursor
        self._skip(_DIGITS, stop)
        if self.cursor > first:
            self.stage = Stage.DIGITS
        # Twenty digits saturate any number, so the rest need no converting.
        if digits := self.buffer[significant : min(self.cursor, significant + 20)]:
            self.magnitude = min(self.magnitude * 10 ** len(digits) + int(digits), SATURATED)

    def _skip(self, pattern: re.Pattern[bytes], stop: int) -> None:
        if match := pattern.match(self.buffer, self.cursor, stop):
            self.cursor = match.end()

    def _shortage(self, index: int) -> Short:
        """Why the byte at `index` cannot be read. The answer does not depend on the chunking."""
        if index < len(self.buffer):
            return Short.QUOTA
        return Short.END if self.ended else Short.WAIT
