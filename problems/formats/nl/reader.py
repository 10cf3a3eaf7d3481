"""Reading AMPL's .nl files, text and binary."""

import numbers
from pathlib import Path
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, UnsupportedError
from opdsl.mpi.comm import communicator
from opdsl.problems.formats.common.source import COMPRESSIONS, PathLike, Source
from opdsl.problems.formats.nl.expressions import build_graph
from opdsl.problems.formats.nl.header import Header, check_sizes, read_content, read_header
from opdsl.problems.formats.nl.records import Records
from opdsl.problems.nonlinear.model import GraphModel
from opdsl.problems.nonlinear.problem import NonlinearProgram, Suffix

_RANGE, _UPPER, _LOWER, _FREE, _EQUAL, _COMPLEMENTS = b"012345"
_NO_COMPLEMENTARITY = "complementarity constraints are not supported"
_NO_LOGIC = "logical constraints are not supported"


def read_nl(
    path: PathLike | Source, *, relax: bool = False, objective: int | None = 0, comm: Any = None
) -> NonlinearProgram:
    """The model in an .nl file, with the names in the .row and .col files beside it. Collective.

    `relax` takes integer variables as continuous. `objective` picks one of several; with None, or
    if the file has none, any feasible point is optimal.
    """
    source = path if isinstance(path, Source) else Source(path, communicator(comm))
    with source.comm.together():
        content = read_content(source)
        header = read_header(source, content)
        return parse_nl(source, content, header, relax=relax, objective=objective)


def parse_nl(
    source: Source, content: bytes, header: Header, *, relax: bool, objective: int | None
) -> NonlinearProgram:
    """For a caller that needs the header even if the model is refused. Not collective."""
    _check_request(source, header, relax, objective)
    check_sizes(source, header, len(content))
    records = Records(source, content, header)
    records.refuse(
        records.find("F"),
        lambda i: f"the imported function {records.name(i)!r} is not supported",
        UnsupportedError,
    )
    records.refuse(records.find("L"), _NO_LOGIC, UnsupportedError)
    records.refuse(records.find(chr(_COMPLEMENTS)), _NO_COMPLEMENTARITY, UnsupportedError)
    suffixes = _suffixes(records)
    return NonlinearProgram(
        _model(records, objective if header.objectives else None),
        source.comm,
        row_names=_names(source.path, ".row", header.rows, header.objectives),
        column_names=_names(source.path, ".col", header.variables),
        suffixes=suffixes,
        facts={
            "format": f"AMPL .nl, {'binary' if header.is_binary else 'text'}",
            "nonzeros": header.jacobian_entries,
            "objectives": header.objectives,
            "defined_variables": header.defined_variables,
            "relaxed_integers": header.integers,
        },
    )


def _check_request(source: Source, header: Header, relax: bool, objective: int | None) -> None:
    integers = (
        f"the model has integer variables ({header.integers}), which are not supported; to solve "
        "it without integrality, ask for that with --relax, relax=True or, under -AMPL, relax=1"
    )
    for is_refused, line, cause in (
        (header.logical_rows, 2, _NO_LOGIC),
        (header.complementarities, 3, _NO_COMPLEMENTARITY),
        (header.integers and not relax, 7, integers),
    ):
        if is_refused:
            raise UnsupportedError(f"{source.path}, line {line}: {cause}")
    count = header.objectives
    if objective is not None and not (
        isinstance(objective, numbers.Integral) and 0 <= objective < max(count, 1)
    ):
        raise InputError(f"{source.path} has no objective {objective!r}: it has {count}, from 0 on")


def _model(records: Records, objective: int | None) -> GraphModel:
    header = records.header
    n, m = header.variables, header.rows
    bodies = _heads(records, "C", m, "constraint")
    objectives = _heads(records, "O", header.objectives, "objective")
    rows, columns, coefficients = _linear_terms(records, "J", m, "constraint")
    owners, variables, costs = _linear_terms(records, "G", header.objectives, "objective")
    head = -1 if objective is None else objectives[objective]
    chosen = owners == objective
    linear = (
        np.concatenate([np.zeros(chosen.sum(), np.int64), rows + 1]),
        np.concatenate([variables[chosen], columns]),
        np.concatenate([costs[chosen], coefficients]),
    )
    graph = build_graph(records, np.append(head, bodies), linear)

    # The format has no end mark, so only the header's counts can tell that the file is whole.
    for what, found, declared in (
        ("defined variables (V)", len(_once(records, "V")), header.defined_variables),
        ("nonlinear constraints (C)", np.sum(bodies >= 0), header.nonlinear_rows),
        ("objectives (O)", np.sum(objectives >= 0), header.objectives),
        ("Jacobian entries (J)", len(rows), header.jacobian_entries),
        ("gradient entries (G)", len(owners), header.gradient_entries),
    ):
        if found < declared:
            raise records.cut_short(f"it has {found} of the {declared} {what} that it declares")
    senses = records.integers(objectives, 1)
    records.refuse(objectives[(senses < 0) | (senses > 1)], "the sense must be 0 (min) or 1 (max)")
    lower, upper = _bounds(records, "b", n, "variables")
    row_lower, row_upper = _bounds(records, "r", m, "constraints")
    return GraphModel(
        graph=graph,
        lower=lower,
        upper=upper,
        row_lower=row_lower,
        row_upper=row_upper,
        x0=_start(records, "x", n, "variable"),
        y0=_start(records, "d", m, "constraint"),
        maximize=objective is not None and bool(senses[objective]),
    )


def _once(records: Records, letter: str) -> Array:
    """The segments of one kind, of which no two may have the same subject."""
    heads = records.find(letter)
    _, firsts = np.unique(records.integers(heads), return_index=True)
    records.refuse(np.delete(heads, firsts), f"this {letter} segment repeats an earlier one")
    return heads


def _heads(records: Records, letter: str, count: int, what: str) -> Array:
    """For each row or objective, the record that starts its segment, or -1."""
    found, heads = _once(records, letter), np.full(count, -1)
    heads[records.indices(found, count, what)] = found
    return heads


def _pairs(
    records: Records, heads: Array, field: int, count: int, what: str
) -> tuple[Array, Array]:
    """The indices and numbers that these segments list; `field` of the head says how many."""
    pairs = records.following(heads, records.integers(heads, field))
    values = records.fields[pairs, 1]
    if not (records.kinds[heads] == ord("S")).any():
        records.refuse(pairs[np.isinf(values)], "a coefficient or a starting value is infinite")
    return records.indices(pairs, count, what), values


def _linear_terms(records: Records, letter: str, count: int, what: str) -> tuple[Array, ...]:
    heads = _once(records, letter)
    owners = np.repeat(records.indices(heads, count, what), records.integers(heads, 1))
    return owners, *_pairs(records, heads, 1, records.header.variables, "variable")


def _start(records: Records, letter: str, count: int, what: str) -> Array:
    indices, values = _pairs(records, records.find(letter), 0, count, what)
    start = np.zeros(count)
    start[indices] = values
    return start


def _bounds(records: Records, letter: str, count: int, what: str) -> tuple[Array, Array]:
    heads = _once(records, letter)
    if count and not len(heads):
        raise records.cut_short(f"it lacks the {letter} segment, with the bounds of the {what}")
    lines = records.following(heads, np.full(len(heads), count))
    kinds, (first, second, _) = records.kinds[lines], records.fields[lines].T
    lower = np.where((kinds == _UPPER) | (kinds == _FREE), -np.inf, first)
    upper = np.where((kinds == _LOWER) | (kinds == _FREE), np.inf, first)
    return lower, np.where(kinds == _RANGE, second, upper)


def _suffixes(records: Records) -> dict[tuple[str, str], Suffix]:
    header, found = records.header, {}
    subjects = (
        ("variable", header.variables),
        ("constraint", header.rows),
        ("objective", header.objectives),
        ("problem", 1),
    )
    for head in records.find("S"):
        (what, count), name = subjects[int(records.fields[head, 0]) & 3], records.name(head)
        found[what, name] = Suffix(*_pairs(records, np.array([head]), 1, count, what))
        if what == "variable" and name in ("sos", "sosno") and found[what, name].values.any():
            cause = f"special ordered sets (SOS, the suffix {name}) are not supported"
            raise records.error(head, cause, UnsupportedError)
    return found


def _names(path: Path, suffix: str, count: int, others: int = 0) -> list[str] | None:
    """None also for a list of another length: it was left by an earlier model of this name."""
    plain = path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path
    try:
        if not (file := plain.with_suffix(suffix)).is_file():
            return None
        names = file.read_text("utf-8-sig", "replace").removesuffix("\n").split("\n")
    except OSError:
        return None
    return names[:count] if len(names) in (count, count + others) else None
