"""Which program goes into which kind of file."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ruinopt.inputs.files import user_path, write_whole
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Problem, Program

FORMATS = (".nl", ".lp", ".mps")


def export(source: Problem | Program, path: str | os.PathLike[str]) -> str:
    """Write a problem's program, or a program as it now stands, as NL, LP or MPS by the file's extension.

    Returns a sentence that says what the file's objective means.
    """
    extension = Path(path).suffix.lower()
    if extension not in FORMATS:
        raise InputError(f"{os.fspath(path)!r} must end in .nl, .lp or .mps, which chooses the format.")
    model, sentence = _algebraic(source, Path(path))
    with TemporaryDirectory() as folder:
        draft = Path(folder, f"program{extension}")
        is_pyomo = hasattr(model, "component_data_objects")  # isinstance would import both libraries
        (_write_pyomo if is_pyomo else _write_cvxpy)(model, draft)
        write_whole(user_path(path), draft.read_bytes())
    return sentence


def _algebraic(source: Any, path: Path) -> tuple[Any, str]:
    """A Pyomo model or a CVXPY problem with every row written out, and what its objective means."""
    if isinstance(source, Program):
        program: Any = source
    elif source.name == "ruin" and path.suffix.lower() != ".nl" and source.settings.method is None:
        try:
            model, sentence = source.build(method="lp").algebraic()
        except InputError as error:
            if error.key != "solve.method":
                raise
            raise _refuse(path, "no linear form") from None
        return model, f'This is the linear program of method "lp". {sentence}'
    else:
        # Risk bearing has `exported`, since its file needs the grid that only a solve finds.
        program = getattr(source, "exported", source.build)()
    return program.algebraic()


def _refuse(draft: Path, what: str) -> InputError:
    return InputError(
        f"{draft.suffix[1:].upper()} cannot hold this program, which has {what}. Write an .nl file."
    )


def _write_cvxpy(problem: Any, draft: Path) -> None:
    from ruinopt.analysis.export.matrices import Matrices

    matrices = Matrices.of(problem)
    if draft.suffix == ".nl":
        _write_pyomo(matrices.to_pyomo(), draft)
    elif matrices.cones:
        raise _refuse(draft, "a cone")
    else:
        matrices.write(draft)


def _write_pyomo(model: Any, draft: Path) -> None:
    import pyomo.environ as pyo

    if draft.suffix != ".nl":
        for kind, most, what in ((pyo.Constraint, 1, "constraint"), (pyo.Objective, 2, "objective")):
            for part in model.component_data_objects(kind, active=True):
                degree = (part.body if kind is pyo.Constraint else part.expr).polynomial_degree()
                if degree is None or degree > most:
                    raise _refuse(draft, f"a nonlinear {what}")
    model.write(str(draft))
