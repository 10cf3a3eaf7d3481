"""`opdsl lasso`, and `opdsl demo lasso`, which solves a generated one."""

from typing import TYPE_CHECKING, Any

import click

import opdsl as od
from opdsl.frontends.commands.files import reading_options, show_notes
from opdsl.frontends.commands.flags import solving_options
from opdsl.matrices.construction import PARTITIONS

if TYPE_CHECKING:
    from opdsl.frontends.commands.reporting import Request
    from opdsl.problems import Dataset, Lasso
    from opdsl.solvers import Result

_NOT_NEGATIVE = click.FloatRange(min=0)
_VECTORS = 9  # of the length of x, which a solve holds at once


@click.command()
@click.argument("file")
@click.option("--nu", type=_NOT_NEGATIVE, help="The weight of the l1 norm.")
@click.option("--nu-ratio", type=_NOT_NEGATIVE, help="nu as a share of max|A'b|.")
@click.option(
    "--path",
    "steps",
    metavar="N",
    type=click.IntRange(min=2),
    help="Solve for N values, from max|A'b| down to nu.",
)
@click.option("--ridge", type=_NOT_NEGATIVE, default=0.0, help="Add this times |x|^2 / 2.")
@click.option("--positive", is_flag=True, help="Require x >= 0.")
@click.option("--intercept", is_flag=True, help="Fit a constant too, without a penalty.")
@click.option("--partition", type=click.Choice(PARTITIONS), default="auto", help="How to split A.")
@solving_options
@reading_options
def lasso(
    file: str,
    steps: int | None,
    partition: str,
    request: "Request",
    reading: dict[str, Any],
    **model: Any,
) -> int:
    """Minimise |Ax - b|^2 / 2 + nu |x|_1 for the data in FILE.

    FILE is LIBSVM, CSV, TSV, .npz, .mat or opdsl's binary format, perhaps compressed.
    """
    if (model["nu"] is None) == (model["nu_ratio"] is None):
        raise click.UsageError("give one of --nu and --nu-ratio")
    if steps and not (model["nu"] or model["nu_ratio"]):
        raise click.UsageError("--path needs a nu above 0, since it steps down in the logarithm")

    from opdsl import problems

    request.check_files(keep=file)
    reproducible = request.reproducible
    data = problems.read_data(file, partition=partition, reproducible=reproducible, **reading)
    if not request.quiet:
        show_notes(data.notes)
    _require_memory_to_solve(file, data, request)
    problem = problems.Lasso(data.A, data.b, **model)
    return _trace_path(problem, data, steps, request) if steps else _solve(problem, data, request)


@click.command("lasso")
@solving_options
def lasso_demo(request: "Request") -> int:
    """A sparse LASSO with 2,000 rows and 50,000 columns."""
    from opdsl import problems

    request.check_files()
    data = problems.random_sparse(2000, 50_000, 0.005, reproducible=request.reproducible)
    return _solve(problems.Lasso(data.A, data.b, nu_ratio=0.1), data, request)


def _require_memory_to_solve(file: str, data: "Dataset", request: "Request") -> None:
    """One large index makes a matrix of few entries, but long vectors."""
    from opdsl.problems.formats.common.limits import require_memory

    method, columns = request.options.get("method"), data.A.shape[1]
    vectors = _VECTORS * (2 if method and method.value == "spg" else 1)
    with data.A.comm.together():
        own = data.A.column_layout.local_size
        require_memory(8 * vectors * own, f"{file}: a solve with its {columns:,} columns")


def _of_data(data: "Dataset") -> dict[str, Any]:
    """Every report says what was fitted, and what was left out."""
    fields = {"target": data.target_name, "notes": list(data.notes)}
    return {name: value for name, value in fields.items() if value}


def _solve(problem: "Lasso", data: "Dataset", request: "Request") -> int:
    from opdsl.frontends.commands import plots
    from opdsl.problems import formats

    result = request.solve(problem)
    fields = _fields(problem, problem.nu, result)
    return request.report(
        fields | _of_data(data),
        lambda file: formats.write_coefficients(
            file,
            result.x,
            data.feature_names,
            intercept=fields.get("intercept"),
            index_base=data.index_base,
        ),
        lambda file: plots.draw_convergence(result, file),
    )


def _trace_path(problem: "Lasso", data: "Dataset", steps: int, request: "Request") -> int:
    from opdsl.frontends.commands import plots
    from opdsl.problems import formats

    ratio = problem.nu / problem.nu_max if problem.nu < problem.nu_max else 1.0
    path = problem.path(steps, lowest_ratio=ratio, **request.keywords(problem))
    each = [_fields(problem, nu, result) for nu, result in path]
    worst = next((fields for fields in each if fields["status"] != "optimal"), each[-1])
    ending = {name: worst[name] for name in ("status", "message")}
    if len(path) < steps or each[-1]["status"] == "stopped":
        cause = each[-1]["message"] if each[-1]["status"] == "stopped" else "interrupted"
        ending = {"status": "stopped", "message": f"{cause}, at value {len(path)} of {steps}"}
    totals = "iterations", "seconds", "compile_seconds"
    columns = "nu", "status", "objective", "nonzeros", "iterations"
    nus, xs = [nu for nu, _ in path], [result.x for _, result in path]
    return request.report(
        each[-1]
        | ending
        | {name: sum(fields[name] for fields in each) for name in totals}
        | _of_data(data)
        | {"path": [{name: fields[name] for name in columns} for fields in each]},
        lambda file: formats.write_coefficient_path(
            file,
            nus,
            xs,
            data.feature_names,
            intercepts=[fields["intercept"] for fields in each] if problem.intercept else None,
            index_base=data.index_base,
        ),
        lambda file: plots.draw_path(nus, xs, data.feature_names, data.index_base, file),
    )


def _fields(problem: "Lasso", nu: float, result: "Result") -> dict[str, Any]:
    from opdsl.frontends.commands.reporting import result_fields

    rows, columns = problem.A.shape
    fields = {"nu": nu, "rows": rows, "columns": columns, "nonzeros": int(od.norm(result.x, 0))}
    if problem.intercept:
        fields["intercept"] = problem.intercept_at(result.x)
    return result_fields(result) | fields
