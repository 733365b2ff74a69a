"""Linear algebra given the variance parameters, behind one interface."""

from ...models.system import System
from .dense import DenseSolver
from .interface import Draw, Solver
from .structured import StructuredSolver, Unstructured

__all__ = ["Draw", "Solver", "solver_for"]


def solver_for(system: System) -> Solver:
    """The structured solver where the model has structure to use, and otherwise the dense one."""
    try:
        return StructuredSolver(system)
    except Unstructured as reason:
        return DenseSolver(system, str(reason))
