"""Data as functionals of the field."""
