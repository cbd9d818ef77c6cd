"""Ipopt's C interface (IpStdCInterface.h), called in the shared library that casadi's wheel holds.

casadi's own `nlpsol` would wrap every callback in its matrix types, and has its own ways with options,
output and errors. The C interface is what cyipopt calls too, so both sources of Ipopt behave alike.
"""

import ctypes
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, c_bool, c_char_p, c_double, c_int, c_void_p
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.ctypeslib import as_array

from ruinopt.solvers.nonlinear import Array, NonlinearProgram, Pattern
from ruinopt.solvers.threads import add_casadi_pool

_FILE_NAMES = ("libipopt.so.3", "libipopt.3.dylib", "libipopt-3.dll")  # Linux, macOS, Windows
_COUNT_FROM_ZERO = 0  # the `index_style` of sparse matrices
_INT_RANGE = range(-(2**31), 2**31)  # ctypes would wrap a larger integer round in silence

_Numbers, _Indices = POINTER(c_double), POINTER(c_int)
# Each evaluation takes (n, x, new_x) first and the user's data last, and returns whether it succeeded.
_AT = (c_bool, c_int, _Numbers, c_bool)
_SPARSE = (c_int, _Indices, _Indices, _Numbers)  # the count of entries, their rows, columns and values
_Objective = CFUNCTYPE(*_AT, _Numbers, c_void_p)
_Gradient = CFUNCTYPE(*_AT, _Numbers, c_void_p)
_Constraints = CFUNCTYPE(*_AT, c_int, _Numbers, c_void_p)
_Jacobian = CFUNCTYPE(*_AT, c_int, *_SPARSE, c_void_p)
_Hessian = CFUNCTYPE(*_AT, c_double, c_int, _Numbers, c_bool, *_SPARSE, c_void_p)
_Intermediate = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)

_BOUNDS = (c_int, _Numbers, _Numbers)
_EVALUATIONS = (_Objective, _Constraints, _Gradient, _Jacobian, _Hessian)
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, and then the arguments
    "CreateIpoptProblem": (c_void_p, *_BOUNDS, *_BOUNDS, c_int, c_int, c_int, *_EVALUATIONS),
    "FreeIpoptProblem": (None, c_void_p),
    "AddIpoptStrOption": (c_bool, c_void_p, c_char_p, c_char_p),
    "AddIpoptNumOption": (c_bool, c_void_p, c_char_p, c_double),
    "AddIpoptIntOption": (c_bool, c_void_p, c_char_p, c_int),
    "SetIntermediateCallback": (c_bool, c_void_p, _Intermediate),
    "IpoptSolve": (c_int, c_void_p, *[_Numbers] * 6, c_void_p),
    "GetIpoptVersion": (None, _Indices, _Indices, _Indices),
}


def casadi_library() -> ctypes.CDLL | None:
    """Ipopt's library in casadi's folder, or None. casadi itself is not imported."""
    spec = find_spec("casadi")
    folders = (spec and spec.submodule_search_locations) or ()
    paths = (Path(folder, name) for folder in folders for name in _FILE_NAMES)
    return next((_load(path) for path in paths if path.exists()), None)


@cache
def _load(path: Path) -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(path))
        for name, (result, *arguments) in _SIGNATURES.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError):  # it is for another machine, or older than Ipopt 3.14.18
        return None
    add_casadi_pool()
    return library


def ipopt_version(library: ctypes.CDLL) -> tuple[int, ...]:
    parts = c_int(), c_int(), c_int()
    library.GetIpoptVersion(*parts)
    return tuple(part.value for part in parts)


class LibraryProblem:
    """A program held by Ipopt's library, with the methods of `cyipopt.Problem` that the adapter uses.

    `callbacks` has the program's evaluations and `intermediate`, and raises nothing.
    """

    def __init__(self, library: ctypes.CDLL, program: NonlinearProgram, callbacks: Any) -> None:
        self._library, self._callbacks = library, callbacks
        self._n, self._m = len(program.start), len(program.row_lower)
        self._jacobian_pattern = program.jacobianstructure()
        self._hessian_pattern = program.hessianstructure()
        # Ipopt holds bare pointers to these, so they must live as long as the problem.
        self._evaluations = [
            _Objective(self._objective),
            _Constraints(self._constraints),
            _Gradient(self._gradient),
            _Jacobian(self._jacobian),
            _Hessian(self._hessian),
        ]
        self._intermediate = _Intermediate(lambda *progress: callbacks.intermediate(*progress[:-1]))
        self._handle = library.CreateIpoptProblem(
            *(self._n, _pointer(program.lower), _pointer(program.upper)),
            *(self._m, _pointer(program.row_lower), _pointer(program.row_upper)),
            *(len(self._jacobian_pattern[0]), len(self._hessian_pattern[0]), _COUNT_FROM_ZERO),
            *self._evaluations,
        )
        if not self._handle:
            raise ValueError("Ipopt takes no program without variables, or whose rows mention none.")
        library.SetIntermediateCallback(self._handle, self._intermediate)

    def add_option(self, key: str, value: Any) -> None:
        """Raises TypeError if Ipopt has no such option, or the value is of the wrong type or range."""
        library, named = self._library, (self._handle, key.encode())
        if isinstance(value, str):
            taken = library.AddIpoptStrOption(*named, value.encode())
        elif isinstance(value, int):
            taken = value in _INT_RANGE and library.AddIpoptIntOption(*named, value)
        else:
            taken = isinstance(value, float) and library.AddIpoptNumOption(*named, value)
        if not taken:
            raise TypeError(f"Ipopt rejects {key} = {value!r}.")

    def solve(self, start: Array) -> tuple[Array, dict[str, Any]]:
        """The last point (n,), with Ipopt's `status` and the rows' multipliers `mult_g` (m,)."""
        x = np.array(start, dtype=float)
        # Under `warm_start_init_point` Ipopt reads all three sets of multipliers, so none may be null.
        of_rows, of_lower, of_upper = np.zeros(self._m), np.zeros(self._n), np.zeros(self._n)
        multipliers = map(_pointer, (of_rows, of_lower, of_upper))
        status = self._library.IpoptSolve(self._handle, _pointer(x), None, None, *multipliers, None)
        return x, {"status": status, "mult_g": of_rows}

    def close(self) -> None:
        if self._handle:
            self._library.FreeIpoptProblem(self._handle)
        # These refer back to us, and would keep a large program alive until the next collection.
        del self._evaluations, self._intermediate
        self._handle = None

    def _objective(self, n: int, x: Any, _new: bool, out: Any, _data: Any) -> bool:
        return _write(out, 1, self._callbacks.objective, _read(x, n))

    def _gradient(self, n: int, x: Any, _new: bool, out: Any, _data: Any) -> bool:
        return _write(out, n, self._callbacks.gradient, _read(x, n))

    def _constraints(self, n: int, x: Any, _new: bool, m: int, out: Any, _data: Any) -> bool:
        return _write(out, m, self._callbacks.constraints, _read(x, n))

    def _jacobian(self, n: int, x: Any, _new: bool, _m: int, *sparse: Any) -> bool:
        count, rows, columns, out, _data = sparse
        if not out:
            return _write_pattern(rows, columns, self._jacobian_pattern)
        return _write(out, count, self._callbacks.jacobian, _read(x, n))

    def _hessian(self, n: int, x: Any, _new: bool, factor: float, m: int, weights: Any, *rest: Any) -> bool:
        _new_weights, count, rows, columns, out, _data = rest
        if not out:
            return _write_pattern(rows, columns, self._hessian_pattern)
        return _write(out, count, self._callbacks.hessian, _read(x, n), _read(weights, m), factor)


def _pointer(array: Array) -> Any:
    """It keeps the array alive."""
    return np.ascontiguousarray(array, dtype=float).ctypes.data_as(_Numbers)


def _read(pointer: Any, count: int) -> Array:
    return as_array(pointer, (count,)).copy() if count else np.empty(0)


def _write(out: Any, count: int, evaluate: Callable[..., Any], *arguments: Any) -> bool:
    if count:
        as_array(out, (count,))[:] = evaluate(*arguments)
    return True


def _write_pattern(rows: Any, columns: Any, pattern: Pattern) -> bool:
    """Ipopt asks where a matrix's entries are by giving no room for their values."""
    for out, indices in zip((rows, columns), pattern, strict=True):
        if len(indices):
            as_array(out, (len(indices),))[:] = indices
    return True
