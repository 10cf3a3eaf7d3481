"""The methods that `method=` can name."""

from opdsl.solvers.asa import asa
from opdsl.solvers.block_descent import block_descent
from opdsl.solvers.cg_descent import cg_descent
from opdsl.solvers.constrained import Constrained
from opdsl.solvers.gencan import gencan
from opdsl.solvers.gpcg import gpcg
from opdsl.solvers.gradient_descent import gradient_descent
from opdsl.solvers.interior.method import interior_point
from opdsl.solvers.interior.standard import Standard
from opdsl.solvers.opal import opal
from opdsl.solvers.protocols import Box, Composite, Method, Separable, Smooth, Unconstrained
from opdsl.solvers.proximal_bb import proximal_bb
from opdsl.solvers.quadratic import Blockwise, Quadratic
from opdsl.solvers.spg import spg
from opdsl.solvers.working_set import working_set

METHODS = {
    method.name: method
    for method in (
        Method("spg", spg, Smooth, projected=True),
        Method("cg-descent", cg_descent, Unconstrained),
        Method("asa", asa, Box),
        Method("gencan", gencan, Box),
        Method("gpcg", gpcg, Quadratic),
        Method("opal", opal, Constrained),
        Method("interior-point", interior_point, Standard),
        Method("gradient-descent", gradient_descent, Smooth, projected=True),
        Method("block-descent", block_descent, Blockwise),
        Method("proximal-bb", proximal_bb, Composite, projected=True),
        Method("working-set", working_set, Separable),
    )
}
