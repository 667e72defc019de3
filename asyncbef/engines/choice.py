"""The engines that a caller can name."""

from ..core.checks import check_choice

ENGINES = ("auto", "interpreter", "compiled", "native")


def check_engine(engine: object) -> str:
    return check_choice("engine", engine, ENGINES)
