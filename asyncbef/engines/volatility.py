"""Machines pickled by early releases name this module. The class in use is in `compiler.volatility`."""


class Volatility:
    """A placeholder that takes the pickled attributes. `Driver` discards it on loading."""
