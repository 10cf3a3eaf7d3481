"""What one solve of a program leaves for the next."""

from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.structured.augmented import AugmentedSystem
from opdsl.structured.tree_matrix import NestedMatrix

_SMALL = 10**6  # entries of a factor that is kept even though the program has had no update


class Memo:
    """Each item is used only if what it came from is still the same, so it changes no result."""

    def __init__(self) -> None:
        self.expects_more = False
        self._wholes: dict[str, tuple[Any, Any]] = {}
        self._pattern: list[Array] = []
        self._order: Array | None = None
        self._systems: list[AugmentedSystem] = []  # none while a run has it

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    def whole(self, name: str, matrix: Any, gather: Callable[[Any], Any]) -> Any:
        """A matrix of the program, on every rank."""
        if name in self._wholes and self._wholes[name][0] is matrix:
            return self._wholes[name][1]
        whole = gather(matrix)
        if self.expects_more:
            self._wholes[name] = matrix, whole
        return whole

    def system_for(self, A: NestedMatrix, Q: NestedMatrix | None) -> AugmentedSystem:
        if not A.rows.nesting.is_single:
            return AugmentedSystem(A, Q)
        pattern, known = [np.array(A.shape)], self._pattern
        pattern += [v for M in (A, Q) if M for v in (M.held.indptr, M.held.indices)]
        if len(pattern) != len(known) or not all(map(np.array_equal, pattern, known)):
            self._pattern, self._order, self._systems = pattern, None, []
        if self._systems:
            (system := self._systems.pop()).load(A, Q)
        else:
            system = AugmentedSystem(A, Q, self._order)
        self._order = system.order
        return system

    def keep(self, system: AugmentedSystem) -> None:
        """At the end of a run."""
        if system.order is self._order and (self.expects_more or system.entries <= _SMALL):
            self._systems = [system]
