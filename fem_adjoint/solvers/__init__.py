"""Factorisations, block solves, multigrid, Newton's method and time steps."""
