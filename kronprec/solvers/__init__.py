"""PCGLS, the stacked system for stock solvers, and the choice of regularisation parameters."""
