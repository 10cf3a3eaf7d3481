"""`opdsl demo`: problems that need no file."""

import click

from opdsl.frontends.commands.bearing_demo import bearing
from opdsl.frontends.commands.lasso import lasso_demo
from opdsl.frontends.commands.tree_demos import capacity, portfolio


class _Demos(click.Group):
    """Without a name it runs the first."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # In `--checkpoint bearing` the word is a folder.
        flags = (flag for command in self.commands.values() for flag in command.params)
        with_value = {flag.opts[0] for flag in flags if not getattr(flag, "is_flag", False)}
        free = (k for k in range(len(args)) if k == 0 or args[k - 1] not in with_value)
        named = None
        if (place := next((k for k in free if args[k] in self.commands), None)) is not None:
            named = args.pop(place)
        elif not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names):
            named = next(iter(self.commands))
        return super().parse_args(ctx, [named, *args] if named else args)


demo = _Demos(
    "demo",
    [lasso_demo, bearing, capacity, portfolio],
    help="Solve a generated problem; by default, lasso.",
)
