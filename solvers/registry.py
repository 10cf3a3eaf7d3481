"""The methods that `method=` can name."""

from opdsl.solvers.interfaces.composite import Composite, Separable
from opdsl.solvers.interfaces.constrained import Constrained
from opdsl.solvers.interfaces.problem import Method
from opdsl.solvers.interfaces.quadratic import Blockwise, Quadratic, WithRows
from opdsl.solvers.interfaces.smooth import Box, Smooth, Unconstrained
from opdsl.solvers.interior.method import interior_point
from opdsl.solvers.interior.standard_form import StandardForm
from opdsl.solvers.methods.asa import asa
from opdsl.solvers.methods.block_descent import block_descent
from opdsl.solvers.methods.cg_descent import cg_descent
from opdsl.solvers.methods.gencan import gencan
from opdsl.solvers.methods.gpcg import gpcg
from opdsl.solvers.methods.gradient_descent import gradient_descent
from opdsl.solvers.methods.lbfgs import lbfgs
from opdsl.solvers.methods.pdhg import pdhg
from opdsl.solvers.methods.proximal_bb import proximal_bb
from opdsl.solvers.methods.spg import spg
from opdsl.solvers.methods.working_set import working_set
from opdsl.solvers.opal.outer_loop import opal

METHODS = {
    method.name: method
    for method in (
        Method("spg", spg, Smooth, projected=True),
        Method("cg-descent", cg_descent, Unconstrained),
        Method("asa", asa, Box),
        Method("gencan", gencan, Box),
        Method("lbfgs", lbfgs, Box),
        Method("gpcg", gpcg, Quadratic),
        Method("opal", opal, Constrained),
        Method("interior-point", interior_point, StandardForm),
        Method("pdhg", pdhg, WithRows),
        Method("gradient-descent", gradient_descent, Smooth, projected=True),
        Method("block-descent", block_descent, Blockwise),
        Method("proximal-bb", proximal_bb, Composite, projected=True),
        Method("working-set", working_set, Separable),
    )
}
