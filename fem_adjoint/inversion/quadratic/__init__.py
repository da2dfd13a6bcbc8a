"""The cost near one model, as a quadratic, and the ways to solve with its Hessian."""
