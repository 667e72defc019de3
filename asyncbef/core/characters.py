"""Characters that pasted source brings with it, and that its author cannot tell from the ones meant."""

from .instructions import EFFECTS

# By character: the instructions that it looks like.
LOOK_ALIKES = {
    char: meant
    for chars, meant in {
        "\u2010\u2011\u2012\u2013\u2014\u2015\u2212": "-",
        "\u00d7\u2217": "*",
        "\u00f7\u2044\u2215": "/",
        "\u00a6\u2223": "|",
        "\u02c6\u2191": "^",
        "\u2193": "v",
        "\u2039\u2190": "<",
        "\u203a\u2192": ">",
        "\u02dc\u223c": "~",
        "\u2026": "...",
    }.items()
    for char in chars
} | {chr(0xFEE0 + op): chr(op) for op in EFFECTS}  # the full-width forms

# The soft hyphen, zero-width characters and direction marks, as the inside of a regular expression's class.
ZERO_WIDTH = "\u00ad\u061c\u200b-\u200f\u202a-\u202e\u2060-\u2064\u2066-\u2069\ufeff"

# The ranges of code points that print as something visible. They are fixed here so that native code can
# test the same ones, whatever Python's version of Unicode.
VISIBLE = (
    (0x21, 0x7E),
    (0xA1, 0xAC),
    (0xAE, 0x61B),
    (0x61D, 0x1FFF),
    (0x2010, 0x2027),
    (0x2030, 0x205E),
    (0x2070, 0x2FFF),
    (0x3001, 0xD7FF),
    (0xF900, 0xFDFF),
    (0xFE10, 0xFEFE),
    (0xFF00, 0x3FFFF),
)


def is_visible(value: int, unicode: bool) -> bool:
    if value < 0x7F:
        return value > 0x20
    return unicode and any(first <= value <= last for first, last in VISIBLE)
