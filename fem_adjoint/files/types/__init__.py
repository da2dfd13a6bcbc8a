"""The keys of each type of equation, one module a type. Each defines ``KEYS`` and imports nothing heavy."""
