"""How far from optimal is scikit-learn's default logistic fit?

The data are the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street and Mangasarian, which
scikit-learn ships. Its columns differ widely in scale, and the default fit warns that it stopped.
"""

import cvxpy as cp
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import hopss_model as hm


def main():
    X, target = load_breast_cancer(return_X_y=True)
    w, b = cp.Variable(X.shape[1], name="w"), cp.Variable(name="b")
    # scikit-learn's objective at its default C = 1.
    loss = cp.sum(cp.logistic(-cp.multiply(2.0 * target - 1, X @ w + b)))
    problem = cp.Problem(cp.Minimize(loss + cp.sum_squares(w) / 2))

    certificates = []
    for model in (LogisticRegression(), LogisticRegression(solver="newton-cholesky", tol=1e-10)):
        model.fit(X, target)
        values = {w: model.coef_[0], b: model.intercept_[0]}
        certificates.append(hm.certify(problem, values, reference=True))
        print(f"{model}\n{certificates[-1]}\n")
    return certificates


if __name__ == "__main__":
    main()
