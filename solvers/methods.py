"""The methods that `method=` can name."""

from opdsl.solvers.block_descent import block_descent
from opdsl.solvers.gradient_descent import gradient_descent
from opdsl.solvers.protocols import Composite, Method, Separable, Smooth
from opdsl.solvers.proximal_bb import proximal_bb
from opdsl.solvers.quadratic import Blockwise
from opdsl.solvers.spg import spg
from opdsl.solvers.working_set import working_set

METHODS = {
    method.name: method
    for method in (
        Method("spg", spg, Smooth, projected=True),
        Method("gradient-descent", gradient_descent, Smooth, projected=True),
        Method("block-descent", block_descent, Blockwise),
        Method("proximal-bb", proximal_bb, Composite, projected=True),
        Method("working-set", working_set, Separable),
    )
}
