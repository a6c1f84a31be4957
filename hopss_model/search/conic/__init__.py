"""All that Clarabel does: a general ψ, the first feasible point, reference optima, exact sprox."""
