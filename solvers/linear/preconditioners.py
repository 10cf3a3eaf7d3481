"""The system that conjugate gradients solve on a face, for each kind of preconditioner."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.graph.fusion import run_waiting_loops
from opdsl.internal import InputError, OperandError, ShapeError
from opdsl.matrices.matrix_free import is_matrix_free
from opdsl.matrices.symmetric import Symmetric
from opdsl.preconditioning import multigrid
from opdsl.preconditioning.reduced_matrix import BlockJacobi, Reduced
from opdsl.solvers.interfaces.bounds import masked
from opdsl.solvers.interfaces.options import Allowed
from opdsl.solvers.interfaces.stopwatch import Stopwatch
from opdsl.solvers.linear.cg import Operator

_FEW_VARIABLES = 2000  # with fewer, the levels' Python calls and importing PyAMG do not pay
_LONG_ROWS = 400  # entries on average; with more, a factorisation for each face does not pay
_DOMINANT = 0.9  # a diagonal of which the rest of each row is this share gives a condition of 19
_POSITIVE_SHARE = 0.1  # of the off-diagonal entries, by size: classical coarsening ignores them
_MOST_FILL = 8  # entries in the factors of "auto", for each of the matrix


def _is_preconditioner(given: Any) -> bool:
    if isinstance(given, str):
        return bool(re.fullmatch("auto|jacobi|multigrid|ilu[0-9]{1,9}", given))
    return callable(given) or hasattr(given, "setup")


_CHOICES = "'auto', 'jacobi', 'multigrid', 'ilu0', 'ilu1', 'ilu2', ..., or one of your own"
Preconditioner = Annotated[Any, Allowed(_CHOICES, _is_preconditioner)]


class ReducedSystem(NamedTuple):
    """The matrix `A` and preconditioner `M` of the free variables. `restrict` gives their entries
    of a whole vector, in the form that these two take, and `extend` goes back."""

    A: Operator
    M: Operator
    restrict: Operator
    extend: Operator


@dataclass
class Faces:
    """A preconditioner of one `kind` for every face of Q. Its work goes to `counts` and `times`."""

    Q: Symmetric
    kind: Any
    reproducible: bool
    counts: Counter[str]
    times: Stopwatch
    levels: Sequence[multigrid.Level] = ()

    def __post_init__(self) -> None:
        name = self.kind if isinstance(self.kind, str) else "your own"
        if dissent := self.Q.comm.dissent(name):
            first, _, other = dissent
            raise InputError(f"the ranks ask for different preconditioners: {first}, {other}")
        self._most_fill = _MOST_FILL if name == "auto" else None
        with self.times.on("preconditioner_setup"):
            if name in ("auto", "jacobi") and is_matrix_free(self.Q):
                inverse = (1 / self.Q.weights).copy()
                self.kind = lambda r: inverse * r
            elif name == "auto":
                self.kind = _best_for(self.Q)
            if self.kind == "multigrid" and not self.levels:
                self.levels = multigrid.hierarchy(self.Q, self.reproducible)

    def face(self, free: Vector) -> ReducedSystem:
        """For a mask that holds somewhere. Collective."""
        self.counts["faces"] += 1
        if self.levels:
            A = self.levels[0].A
            with self.times.on("preconditioner_setup"):
                free = _moved(A, free)
                return self._masking(A, free, multigrid.Cycle(self.levels, free, self.counts))
        if not (isinstance(self.kind, str) or hasattr(self.kind, "setup")):
            return self._masking(self.Q, free, lambda r: masked(checked(self.kind, r), free))
        with self.times.on("extraction"):
            reduced = Reduced(self.Q, free, self.reproducible, self.kind != "jacobi")
        with self.times.on("preconditioner_setup"):
            M = self._preconditioner(reduced)
        restrict, extend = (
            self._timed("extraction", f) for f in (reduced.restrict, reduced.extend)
        )
        return ReducedSystem(partial(self._product, reduced.matrix), M, restrict, extend)

    def _masking(self, A: Symmetric, free: Vector, M: Operator) -> ReducedSystem:
        """Without extraction: the vectors are whole, and zero in the active variables."""
        return ReducedSystem(
            lambda v: masked(self._product(A, v), free),
            self._timed("preconditioner", M),
            lambda v: masked(_moved(A, v), free),
            partial(_moved, self.Q),
        )

    def _preconditioner(self, reduced: Reduced) -> Operator:
        if not isinstance(self.kind, str):
            if not callable(own := self.kind.setup(reduced.matrix)):
                raise OperandError(
                    f"the preconditioner's setup must return a function, not {own!r}"
                )
            return self._timed("preconditioner", partial(checked, own))
        weights = reduced.restrict(self.Q.weights)
        if self.kind == "jacobi":
            inverse = (1 / weights).copy()
            return lambda r: inverse * r  # an expression, which joins the loops that read it
        level = int(self.kind.removeprefix("ilu"))
        M = BlockJacobi(reduced.matrix, reduced.cuts, weights, level, self._most_fill)
        self.counts["shifts"] += M.shifts
        return self._timed("preconditioner", M)

    def _product(self, A: Symmetric, v: Vector) -> Vector:
        self.counts["products"] += 1
        run_waiting_loops()
        with self.times.on("products"):
            return A.times(v, self.counts)

    def _timed(self, name: str, operator: Operator) -> Operator:
        def timed(v: Vector) -> Vector:
            run_waiting_loops()  # on the time of whoever asked for them
            with self.times.on(name):
                return operator(v)

        return timed


def checked(operator: Operator, v: Vector, name: str = "the preconditioner") -> Vector:
    """The result of a user's function, which may change its argument or return an array."""
    result = operator(v.copy())
    if not hasattr(result, "__len__"):
        raise OperandError(f"{name} must return a vector, not {result!r}")
    if len(result) != len(v):
        raise ShapeError(f"{name} returned {len(result)} entries for a vector of {len(v)}")
    return od.vector(result, layout=v.layout, dtype=float)


def _moved(A: Symmetric, v: Vector) -> Vector:
    """No entry changes its rank unless blocks are fixed apart from the ranks."""
    return od.vector(v, layout=A.layout)


def _best_for(Q: Symmetric) -> str:
    n, diagonal = Q.width, Q.diagonal
    if Q.entry_count() > _LONG_ROWS * n:
        return "jacobi"
    outside, sums = Q.row_sizes - abs(diagonal), Q.times(od.ones_like(diagonal), Counter())
    with od.fuse():
        is_dominant, is_positive = od.all(outside <= _DOMINANT * diagonal), od.all(diagonal >= 0)
        total, signed = od.sum(outside / Q.weights), od.sum((sums - diagonal) / Q.weights)
    if is_dominant:
        return "jacobi"
    is_like_diffusion = is_positive and (total + signed) / 2 <= _POSITIVE_SHARE * total
    if n >= _FEW_VARIABLES and is_like_diffusion and multigrid.is_installed(Q.comm):
        return "multigrid"
    return "ilu2"
