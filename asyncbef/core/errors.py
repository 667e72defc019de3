"""The exceptions that asyncbef raises itself."""


class BefungeError(Exception):
    """The base of asyncbef's own exceptions."""


class SourceError(BefungeError, ValueError):
    """The source cannot be loaded: it is too large, or its encoding is broken."""


class SnapshotError(BefungeError, ValueError):
    """The data is not a whole snapshot that this release can read."""


class HostFullError(BefungeError):
    """The host, or a group in it, already has as many live programs as it may."""


class EngineError(BefungeError, ValueError):
    """The engine asked for cannot run in this installation."""


def install_hint(feature: str, extra: str) -> str:
    remedy = f'install asyncbef again with [{extra}] after its path, as in pip install ".[{extra}]"'
    return f"{feature} needs the '{extra}' extra: {remedy}"
