"""The pools of BLAS threads that NumPy, SciPy and Ipopt each bring."""

import sys
from functools import lru_cache

from threadpoolctl import OpenBLASController, ThreadpoolController, register


def thread_pools() -> ThreadpoolController:
    """Those of the libraries that are loaded now."""
    return _found_among(len(sys.modules))


@lru_cache(maxsize=1)
def _found_among(_modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is only done again once another module has been imported."""
    return ThreadpoolController()


def add_casadi_pool() -> None:
    """Count casadi's OpenBLAS too. threadpoolctl does not know its file name, and no import loads it."""

    class CasadiOpenBLAS(OpenBLASController):
        filename_prefixes = ("libcasadi-tp-openblas",)

    register(CasadiOpenBLAS)
    _found_among.cache_clear()
