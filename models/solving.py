"""What the layers above may know of solvers: which there are, and how to add one."""

from ruinopt.solvers.base import Kind, Run
from ruinopt.solvers.convex import ConvexSolver
from ruinopt.solvers.nonlinear import NonlinearSolver, Point
from ruinopt.solvers.registry import SOLVERS, fitting, register_solver

__all__ = ["SOLVERS", "ConvexSolver", "Kind", "NonlinearSolver", "Point", "Run", "fitting", "register_solver"]
