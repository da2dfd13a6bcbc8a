"""UFL turned into arrays: integrals through FFCx, point values through NumPy."""
