"""The iterations. Each takes an `InverseProblem` and `Controls`, and returns a `Result`."""
