"""Writing small .nl files, and checking a model's derivatives against differences."""

import struct

import numpy as np
from scipy import sparse

from opdsl.problems.formats.nl.reader import read_nl

_PACKING = {"n": "d", "s": "h"}


def nl_bytes(n, objective, rows=(), *, defined=(), extra=(), sense=0, order=None, header=None):
    """Expressions are words in prefix order. A row is (expression, bound record).

    A record is a letter, or "" for none, and its fields. `order` is "<" or ">" for a binary file.
    `header` replaces lines, by their number. Variables are free unless `extra` has a b segment.
    """
    records = []
    for index, (terms, expression) in enumerate(defined, n):
        records += [("V", index, len(terms), 0), *(("", j, float(c)) for j, c in terms)]
        records += _records(expression)
    for index, (expression, _) in enumerate(rows):
        records += [("C", index), *_records(expression)]
    if objective:
        records += [("O", 0, sense), *_records(objective)]
    records += [("r",), *(bound for _, bound in rows)] if rows else []
    records += extra if ("b",) in extra else [*extra, ("b",), *[("3",)] * n]

    def entries(letter):
        return sum(record[2] for record in extra if record[0] == letter)

    lines = {
        1: f"{'b' if order else 'g'}3 1 1 0",
        2: f"{n} {len(rows)} {int(bool(objective))} 0 0",
        3: f"{len(rows)} 1",
        4: "0 0",
        5: f"{n} {n} {n}",
        6: f"0 0 {[None, '<', '>'].index(order)} 1",
        7: "0 0 0 0 0",
        8: f"{entries('J')} {entries('G')}",
        9: "0 0",
        10: f"{len(defined)} 0 0 0 0",
    } | (header or {})
    text = "".join(f"{line}\t# line {number}\n" for number, line in lines.items()).encode()
    return text + b"".join(_binary(order, *r) if order else _text(*r) for r in records)


def _records(expression):
    for word in expression.split():
        letter = word[0] if word[0].isalpha() else ""
        yield letter, (float if letter == "n" else int)(word[len(letter) :])


def _text(letter, *fields):
    return (letter + " " * letter.isdigit() + " ".join(map(str, fields)) + "\n").encode()


def _binary(order, letter, *fields):
    packed = [letter.encode()]
    for field in fields:
        if isinstance(field, str):
            packed += [struct.pack(order + "i", len(field)), field.encode()]
        else:
            code = _PACKING.get(letter, "d" if isinstance(field, float) else "i")
            packed.append(struct.pack(order + code, field))
    return b"".join(packed)


def read(folder, *arguments, **keywords):
    (path := folder / "model.nl").write_bytes(nl_bytes(*arguments, **keywords))
    return read_nl(path)


def jacobian_of(model, x):
    shape = len(model.row_lower), len(x)
    return sparse.csr_array((model.jacobian(x), *model.jacobian_pattern[::-1]), shape=shape)


def hessian_of(model, x, weight=1.0, y=()):
    entries, shape = model.hessian(x, weight, y), (len(x), len(x))
    lower = sparse.csc_array((entries, *model.hessian_pattern[::-1]), shape=shape)
    assert lower.has_canonical_format and sparse.triu(lower, 1).nnz == 0
    return lower + sparse.tril(lower, -1).T


def check_derivatives(model, x, random):
    """Along a random direction. Each entry must agree at one step length at least."""
    x = np.array(x, float)
    v = random.uniform(0.5, 1, len(x)) * random.choice([-1, 1], len(x)) * (abs(x) + 0.01)
    y = random.normal(size=len(model.row_lower))

    def lagrangian_gradient(x):
        return 0.7 * model.gradient(x) + jacobian_of(model, x).T @ y

    def everything(x):
        f, h = model.values(x)
        return np.concatenate([[f], h, lagrangian_gradient(x)])

    J, H = jacobian_of(model, x), hessian_of(model, x, 0.7, y)
    assert J.has_canonical_format
    derivatives = sparse.vstack([sparse.csr_array(model.gradient(x)[None]), J, H])
    exact, size = derivatives @ v, abs(derivatives) @ abs(v)
    assert np.isfinite(exact).all()
    errors = [
        abs((everything(x + step * v) - everything(x - step * v)) / (2 * step) - exact)
        for step in 10.0 ** -np.arange(2, 10)
    ]
    allowed = 1e-6 * size + 1e-9 * (1 + abs(everything(x)))
    assert (np.fmin.reduce(errors) <= allowed).all()

    scale = 1e-11 * (1 + size.max())
    np.testing.assert_allclose(model.hessian_product(x, 0.7, y, v), H @ v, 1e-9, scale)
