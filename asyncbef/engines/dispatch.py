"""Machines pickled by the first release name this module. Nothing else uses it."""


class Dispatcher:
    """A placeholder that takes the pickled attributes. `Driver` discards it on loading."""
