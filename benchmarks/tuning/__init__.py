"""Tools that refit kronprec's own constants. ``python -m benchmarks.tuning`` lists them."""
