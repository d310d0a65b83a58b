"""Our own operators: the base class, blurs, and Kronecker sums with their products."""
