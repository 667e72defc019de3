"""The terminal debugger. It uses the public `Machine` alone, and needs the `debug` extra."""
