"""The problem file, formulas, tables and results."""
