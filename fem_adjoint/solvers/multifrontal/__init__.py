"""Sparse Cholesky on one rank, laid out for many right-hand sides."""
