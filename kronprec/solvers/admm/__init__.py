"""The alternating direction method of multipliers, for bounds, priors and Poisson noise."""
