"""The engines that a caller can name."""

from typing import Literal, get_args

from ..core.checks import check_choice
from ..core.errors import EngineError, install_hint
from .native.thread import load_llvm

Engine = Literal["auto", "interpreter", "compiled", "native"]
ENGINES: tuple[Engine, ...] = get_args(Engine)


def check_engine(engine: object) -> Engine:
    name = check_choice("engine", engine, ENGINES)
    if name == "native":
        try:
            load_llvm()
        except ImportError as error:
            raise EngineError(install_hint("engine 'native'", "native")) from error
        except OSError as error:
            raise EngineError(f"engine 'native' cannot run here ({error}); use engine 'auto'") from error
    return name
