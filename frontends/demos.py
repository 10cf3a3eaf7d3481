"""`opdsl demo`: problems that need no file."""

import click

from opdsl.frontends.bearing_demo import bearing
from opdsl.frontends.lasso_commands import lasso_demo
from opdsl.frontends.tree_demos import capacity, portfolio


class _Demos(click.Group):
    """Without a name it runs the first."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        named = next((word for word in args if word in self.commands), None)
        if named is not None:
            args.remove(named)
        elif not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names):
            named = next(iter(self.commands))
        return super().parse_args(ctx, [named, *args] if named else args)


demo = _Demos(
    "demo",
    [lasso_demo, bearing, capacity, portfolio],
    help="Solve a generated problem; by default, lasso.",
)
