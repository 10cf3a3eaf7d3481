"""`opdsl demo capacity` and `opdsl demo portfolio`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from opdsl.frontends.commands.flags import solving_options
from opdsl.frontends.commands.solve import report_program

if TYPE_CHECKING:
    from opdsl.frontends.commands.reporting import Request


def _numbers(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"give whole numbers with commas between, not {text!r}") from None


def _tree_options(branching: str) -> Callable[..., Any]:
    shape = click.option(
        "--branching",
        default=branching,
        metavar="N,N,...",
        type=_numbers,
        help="The children of a node, stage by stage.",
    )
    seed = click.option("--seed", default=0, help="Of the random data.")
    return lambda command: shape(seed(command))


@click.command(context_settings={"show_default": True})
@_tree_options("3,3")
@click.option("--resources", default=1500, help="How many a node can open.")
@solving_options
def capacity(request: "Request", **model: Any) -> int:
    """Capacity expansion: a multistage linear program."""
    from opdsl import problems

    return _solve(problems.capacity_expansion, model, request)


@click.command(context_settings={"show_default": True})
@_tree_options("10,10,10")
@click.option("--assets", default=20, help="How many there are to hold.")
@click.option("--risk", default=2.0, help="The weight of the expected squared shortfall.")
@click.option("--shortfall-limit", type=float, help="Bound that shortfall, instead of --risk.")
@click.option("--fee", default=0.005, help="The share of a trade that it costs.")
@solving_options
def portfolio(request: "Request", **model: Any) -> int:
    """Asset-liability management: a multistage quadratic program."""
    from opdsl import problems

    source = click.get_current_context().get_parameter_source("risk")
    if model["shortfall_limit"] is not None and source != click.core.ParameterSource.DEFAULT:
        raise click.UsageError("give only one of --risk and --shortfall-limit")
    return _solve(problems.asset_liability, model, request)


def _solve(make: Callable[..., Any], model: dict[str, Any], request: "Request") -> int:
    request.check_files()
    problem = make(**model)
    return report_program(problem, request.solve(problem), request, True)
