"""The files that a command writes, and reading them back."""

FORMAT = 1
