"""From CVXPY's expression trees to rows and ψ."""
