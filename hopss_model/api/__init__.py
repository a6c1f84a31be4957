"""The entry points, their results, and what CVXPY calls and gets back."""
