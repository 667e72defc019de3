"""What surrounds a program in a chat message or a script: a Markdown code fence, and a shebang line."""

import re

# Its indent, its backticks, and the rest of its line if that is blank or names a language.
_OPENING_FENCE = re.compile(r"(?:[ \t]*+\n)*+( *+)(`{3,}+)(?:[ \t]*+(?:[A-Za-z][\w+#.-]{1,30}+[ \t]*+)?\n)?")


def unwrap(text: str) -> tuple[str, int]:
    """The program, and the number of its first line in the file."""
    first_line = 1
    if opening := _OPENING_FENCE.match(text):
        indent, fence = opening.groups()
        rest = text[opening.end() :].rstrip()
        if rest.endswith(fence):
            first_line += opening[0].count("\n")
            text = rest.removesuffix(fence)
            before, newline, last = text.rpartition("\n")
            if not last.strip(" `"):  # the closing fence has a line of its own
                text = before + newline
            if indent:
                text = re.sub(f"(?m)^ {{1,{len(indent)}}}", "", text)
    if text.startswith("#!/"):
        text, first_line = text.partition("\n")[2], first_line + 1
    return text, first_line
