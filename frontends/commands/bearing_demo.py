"""`opdsl demo bearing`: the pressure in a journal bearing."""

from typing import TYPE_CHECKING

import click

from opdsl.frontends.commands.flags import solving_options

if TYPE_CHECKING:
    from opdsl.frontends.commands.reporting import Request

_POINTS = click.IntRange(min=1)


@click.command()
@click.option("--size", type=_POINTS, default=200, show_default=True, help="Points on each axis.")
@click.option("--nx", type=_POINTS, help="Points around the bearing, in place of --size.")
@click.option("--ny", type=_POINTS, help="Points along its axis, in place of --size.")
@click.option("--eccentricity", default=0.9, show_default=True, help="From 0 to below 1.")
@click.option("--preconditioner", metavar="NAME", help="jacobi, ilu0, ilu2, ... or multigrid.")
@solving_options
def bearing(
    size: int,
    nx: int | None,
    ny: int | None,
    eccentricity: float,
    preconditioner: str | None,
    request: "Request",
) -> int:
    """The pressure in a journal bearing, which --plot draws.

    --tol bounds the length of the projected gradient.
    """
    import opdsl as od
    from opdsl import problems
    from opdsl.frontends.commands import plots
    from opdsl.frontends.commands.reporting import result_fields
    from opdsl.problems.formats.solutions import write_solution

    request.check_files()
    nx, ny = nx or size, ny or size
    program = problems.journal_bearing(nx, ny, eccentricity)
    chosen = {} if preconditioner is None else {"preconditioner": preconditioner}
    result = request.solve(program, norm=2, **chosen)

    fields = result_fields(result) | {"variables": nx * ny, "eccentricity": eccentricity}
    fields["free_share"] = od.sum(result.x > 0) / (nx * ny)
    fields |= {
        k: n for k, n in result.counts.items() if k in ("gradient_projections", "cg_iterations")
    }
    total = result.times["total"]
    fields["operations"] = [
        {
            "operation": name.removeprefix("preconditioner_"),
            "seconds": round(seconds, 6),
            "percent": round(100 * seconds / total, 1),
        }
        for name, seconds in result.times.items()
        if name not in ("total", "compile")
    ]
    return request.report(
        fields,
        lambda file: write_solution(file, program, result),
        lambda file: plots.draw_pressure(result.x, nx, eccentricity, file),
    )
