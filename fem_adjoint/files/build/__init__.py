"""A validated problem file, turned into a model: one module for each type of equation, and what they share."""
