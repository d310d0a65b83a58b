"""Refit kronprec's own constants. Each tool prints the shipped values beside the refitted ones, and edits no file."""

from benchmarks.command import Command

COMMAND = Command("python -m benchmarks.tuning", __doc__, {"tuning": ("forecast", "damps")})

if __name__ == "__main__":
    COMMAND.main()
