"""A problem and a witness as plain data. Nothing here knows CVXPY or a solver."""
