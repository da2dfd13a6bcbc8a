"""Cell integrals on a large mesh, several cells at a time in the lanes of the processor's vectors."""
