"""The method of Ahookhosh and Nesterov, on an oracle and a penalty. Nothing here knows CVXPY."""
