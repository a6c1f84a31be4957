"""The route for many rows under kinks, norms and budgets."""
