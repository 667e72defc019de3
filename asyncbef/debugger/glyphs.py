"""How a program's values and output are shown. None of it may act on the terminal."""

from rich.cells import cell_len

STRING = "#e6db74"
INERT = "#808080"
# Each kind of instruction, with its colour.
KINDS = {
    "flow": ("><^v#", "#66d9ef"),
    "branch": ("_|?@", "#ff6188"),
    "value": ('0123456789"', STRING),
    "maths": ("+-*/%!`", "#a6e22e"),
    "stack": (":\\$", "#ffffff"),
    "memory": ("gp", "#fd971f"),
    "i/o": (".,&~", "#c9a0ff"),
}
_COLOURS = {ord(char): colour for chars, colour in KINDS.values() for char in chars}

# Unicode has a picture for each ASCII control character.
_PICTURES = {code: chr(0x2400 + code) for code in range(32)} | {127: "\u2421"}


def colour(value: int) -> str:
    return _COLOURS.get(value, INERT)


def glyph(value: int, unicode: bool) -> str:
    """One character that is one column wide."""
    if (
        0 <= value <= (0x10FFFF if unicode else 127)
        and chr(value).isprintable()
        and cell_len(chr(value)) == 1
    ):
        return chr(value)
    return "·"


def plain(text: str) -> str:
    return "".join(
        char if char == "\n" or char.isprintable() else _PICTURES.get(ord(char), "·") for char in text
    )
