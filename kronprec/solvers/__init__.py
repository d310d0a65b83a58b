"""Three solvers with one call: each takes an `InverseProblem` and `Controls`, and returns a `Result`."""
