"""The subcommands of ``kronprec``."""
