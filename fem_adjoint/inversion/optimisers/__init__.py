"""Ways to minimise the cost, and to choose the weight of the prior."""
