"""A web application that runs the programs that clients send. It needs the `web` extra."""

from .core.errors import install_hint as _install_hint

try:
    from .net.web.app import create_app
except ModuleNotFoundError as _error:
    raise ModuleNotFoundError(_install_hint("asyncbef.asgi", "web"), name=_error.name) from _error

__all__ = ["create_app"]
