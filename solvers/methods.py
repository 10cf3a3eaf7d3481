"""The methods that `method=` can name."""

from opdsl.solvers.gradient_descent import gradient_descent
from opdsl.solvers.protocols import Method, Smooth
from opdsl.solvers.spg import spg

METHODS = {
    method.name: method
    for method in (
        Method("spg", spg, Smooth, projected=True),
        Method("gradient-descent", gradient_descent, Smooth, projected=True),
    )
}
