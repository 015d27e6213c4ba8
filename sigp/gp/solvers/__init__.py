"""Ways to condition a GP on samples. Each offers the methods of `base.Solver`."""
