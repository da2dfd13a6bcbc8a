"""Weak forms, their adjoints and their sensitivities. Nothing here solves."""
