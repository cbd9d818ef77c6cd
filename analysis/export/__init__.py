"""Programs written out for other solvers."""
