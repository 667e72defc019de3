"""The engines that a caller can name."""

from ..core.checks import check_choice
from ..core.errors import EngineError, install_hint
from .native.worker import load_llvm

ENGINES = ("auto", "interpreter", "compiled", "native")


def check_engine(engine: object) -> str:
    name = check_choice("engine", engine, ENGINES)
    if name == "native":
        try:
            load_llvm()
        except ImportError as error:
            raise EngineError(install_hint("engine 'native'", "native")) from error
        except OSError as error:
            raise EngineError(f"engine 'native' cannot run here ({error}); use engine 'auto'") from error
    return name
