"""The public solves, the choice of a method for each problem, and the choice of the regularisation parameter."""
