"""The terminal debugger. It needs the `debug` extra."""
