"""All nodes of a tree at once, as a pickle holds them."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.structured.rank_tree import Nesting


@dataclass(frozen=True, eq=False)
class WholeNodes:
    """`program` is the deterministic equivalent, with its tree. The names go by node."""

    program: Any
    weights: list[Array]
    row_names: dict[int, Any]
    column_names: dict[int, Any]

    def held(self, nesting: Nesting) -> Any:
        """With the attributes of `HeldNodes`. Collective."""
        import scipy.sparse

        program, tree, held = self.program, self.program.tree, nesting.held
        rows, columns = nesting.held_of(tree.row_nodes), nesting.held_of(tree.column_nodes)

        def part(values: Any, side: int) -> Array:
            whole = np.broadcast_to(np.asarray(values), program.shape[side])
            return whole[(rows, columns)[side]]

        def block(M: Any, chosen: Array) -> Any:
            return M.to_scipy().tocsr()[chosen][:, columns].sorted_indices()

        nothing = scipy.sparse.csr_array((0, len(columns)))
        return SimpleNamespace(
            heights=np.bincount(tree.row_nodes, minlength=len(tree.parent))[held],
            widths=np.bincount(tree.column_nodes, minlength=len(tree.parent))[held],
            A=nothing if program.A is None else block(program.A, rows),
            Q=None if program.Q is None else block(program.Q, columns),
            weights=[part(own, 1) for own in self.weights],
            row_names=[self.row_names[k] for k in held.tolist()],
            column_names=[self.column_names[k] for k in held.tolist()],
            **{name: part(getattr(program, name), 1) for name in ("c", "lower", "upper")},
            **{name: part(getattr(program, name), 0) for name in ("row_lower", "row_upper")},
        )
