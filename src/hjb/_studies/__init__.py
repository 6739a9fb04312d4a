"""What is done with solvers: files, the catalogue, comparisons, sweeps and simulations."""
