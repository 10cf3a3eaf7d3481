"""The subcommands of `opdsl`, and what they share."""
