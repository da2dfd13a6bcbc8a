"""The prior as operators: its cost, its precision R and its covariance C."""
