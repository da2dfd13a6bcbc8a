"""The engine: steady, transient and constrained models behind one interface."""
