"""Linear algebra given the variance parameters, behind one interface."""

from ...models.factory.system import System
from .dense import DenseSolver
from .elimination import Unstructured
from .interface import Draw, Solver
from .structured import StructuredSolver

__all__ = ["Draw", "Solver", "solver_for"]


def solver_for(system: System) -> Solver:
    """The structured solver where the model has structure to use, and otherwise the dense one."""
    try:
        return StructuredSolver(system)
    except Unstructured as reason:
        return DenseSolver(system, str(reason))
