"""Lower bounds on the MSE, by semidefinite relaxation."""
