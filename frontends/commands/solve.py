"""`opdsl solve`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import opdsl as od
from opdsl.frontends.commands.files import program_options, show_notes
from opdsl.frontends.commands.flags import solving_options
from opdsl.frontends.commands.printing import as_table

if TYPE_CHECKING:
    from opdsl.frontends.commands.reporting import Request
    from opdsl.solvers import Result

_VALUES_SHOWN = 20


@click.command()
@click.argument("file")
@solving_options
@program_options
@click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1252.")
def solve(file: str, encoding: str | None, request: "Request", program: dict[str, Any]) -> int:
    """Solve the linear, quadratic, nonlinear or stochastic program in FILE.

    FILE is MPS, QPS, LP, AMPL's .nl or the core file of an SMPS model, perhaps compressed.
    """
    from opdsl.mpi.comm import world
    from opdsl.problems.formats.common.source import Source
    from opdsl.problems.formats.programs import ProgramFile

    request.check_files(keep=file)
    found = ProgramFile(Source(file, world(), encoding), **program)
    for companion in found.paths[1:]:
        request.check_files(keep=companion)
    show_notes(found.warnings, "warning")
    try:
        found.require_memory_to_solve()
        problem = found.program()
        result = request.solve(problem)
    except od.Error as error:
        if not any(str(path) in str(error) for path in found.paths):
            error.args = (f"cannot solve {file}: {error}",)
        raise
    return report_program(problem, result, request, found.format == "smps", found.notes)


def report_program(
    problem: Any, result: "Result", request: "Request", has_stages: bool, notes: Sequence[str] = ()
) -> int:
    """Print the result and write the files that were asked for. Gives the exit status."""
    from opdsl.frontends.commands import plots
    from opdsl.frontends.commands.reporting import result_fields
    from opdsl.problems.formats import write_solution

    rows, columns = problem.shape
    fields = result_fields(result)
    fields |= {"infeasibility": result.infeasibility, "rows": rows, "columns": columns}
    fields |= {"notes": list(notes)} if notes else {}
    text = as_table(fields)
    if has_stages:
        fields["first_stage"] = problem.at(result, 0).x
        text += _first_stage(fields["first_stage"], result.status == "optimal")
    return request.report(
        fields,
        lambda file: write_solution(file, problem, result),
        lambda file: plots.draw_convergence(result, file),
        text,
    )


def _first_stage(values: dict[str, float], is_optimal: bool) -> str:
    """Of many values, the largest, in the file's order."""
    largest = set(sorted(values, key=lambda name: -abs(values[name]))[:_VALUES_SHOWN])
    width = max(map(len, largest), default=0)
    lines = ["\n", "first stage" if is_optimal else "first stage, at the last point (not optimal)"]
    lines += [f"  {name:<{width}}  {x:.10g}" for name, x in values.items() if name in largest]
    if hidden := len(values) - len(largest):
        lines.append(f"  and {hidden} more, none larger; --json and --output have them all")
    return "\n".join(lines)
