"""`create_app`: the ASGI application, with `/run`, `/ws` and the playground."""
