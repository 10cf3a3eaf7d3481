"""`od.operator`: a linear map from functions. It lies above derivatives, which give its adjoint."""

import numbers
from typing import Any

from opdsl.derivatives import grad
from opdsl.distribution import layouts
from opdsl.kernels.errors import Error, InputError, OperandError
from opdsl.language import creation, products
from opdsl.matrices.algebra import is_scipy_operator
from opdsl.matrices.operators import FunctionMap, Product, from_scipy
from opdsl.mpi.comm import communicator


def operator(
    forward: Any, adjoint: Product | None = None, shape: Any = None, *, comm: Any = None
) -> FunctionMap:
    """The m x n matrix K for which `K @ x` is `forward(x)`, and `K.T @ y` is `adjoint(y)`.

    Without `adjoint` it is derived, if `forward` is written in the language. `K.check_adjoint()`
    tests one that you give. `forward` alone may be SciPy's `LinearOperator`.
    """
    group = communicator(comm)
    if is_scipy_operator(forward) and adjoint is None and shape is None:
        return from_scipy(forward, group)
    if not callable(forward) or not (adjoint is None or callable(adjoint)):
        raise OperandError(
            "od.operator takes two functions, or one and None, and then the shape; "
            f"not a {type(forward).__name__} and a {type(adjoint).__name__}"
        )
    is_pair = isinstance(shape, tuple | list) and len(shape) == 2
    if not (
        is_pair and all(isinstance(size, numbers.Integral) and int(size) >= 0 for size in shape)
    ):
        raise InputError(f"the shape of an operator is (rows, columns), not {shape!r}")
    name = getattr(forward, "__name__", type(forward).__name__)
    rows, columns = (layouts.split(group, int(size)) for size in shape)

    def derived(y: Any) -> Any:
        try:
            return grad(lambda x: products.dot(y, plain @ x))(creation.filled(columns, 0.0))
        except Error as error:
            raise type(error)(f"the adjoint of {name} could not be derived: {error}") from None

    plain = FunctionMap(forward, None, name, rows, columns)
    return FunctionMap(forward, adjoint or derived, name, rows, columns)
