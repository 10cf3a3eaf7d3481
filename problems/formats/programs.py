"""Reading a linear, quadratic, nonlinear or stochastic program, whatever its format."""

import warnings
from typing import Any

import opdsl as od
from opdsl.comm import Communicator, communicator
from opdsl.problems.formats.model import Model
from opdsl.problems.formats.mps import read_mps
from opdsl.problems.formats.source import PathLike, Source, format_suffix
from opdsl.problems.quadratic import QuadraticProgram


def read(path: PathLike, *, relax: bool = False, comm: Any = None) -> Any:
    """The program in an MPS, QPS or .nl file, perhaps compressed. Collective."""
    source = Source(path, communicator(comm))
    if format_suffix(source.path) == ".nl":
        from opdsl.problems.formats.nl import read_nl

        return read_nl(path, relax=relax, comm=comm)
    with source.comm.together():
        model = read_mps(source, relax).model
    for warning in model.warnings:
        warnings.warn(warning, stacklevel=2)
    return as_program(model, source.comm)


def as_program(model: Model, comm: Communicator) -> QuadraticProgram:
    m, n = model.shape
    return QuadraticProgram(
        od.vector(model.c, comm=comm),
        Q=model.Q.to_scipy((n, n)) if len(model.Q.values) else None,
        A=model.A.to_scipy((m, n)) if m else None,
        row_lower=model.row_lower if m else None,
        row_upper=model.row_upper if m else None,
        lower=model.lower,
        upper=model.upper,
        constant=model.constant,
        maximize=model.maximize,
        row_names=model.row_names,
        column_names=model.column_names,
    )
