"""A multinomial fit with a ridge penalty.

The data are Alpaydin and Kaynak's handwritten digits, which scikit-learn ships.
"""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_digits

import hopss_model as hm


def main():
    X, digit = load_digits(return_X_y=True)
    X, train, test = X / 16, slice(1200), slice(1200, None)

    W = cp.Variable((64, 10), name="W")
    scores, truth = X[train] @ W, np.eye(10)[digit[train]]
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(truth, scores))
    result = hm.solve(cp.Problem(cp.Minimize(loss + cp.sum_squares(W) / 2)))

    accuracy = np.mean((X[test] @ W.value).argmax(axis=1) == digit[test])
    print(f"{result}\n\n{accuracy:.1%} of the held-out digits are read correctly")
    return result, W.value


if __name__ == "__main__":
    main()
