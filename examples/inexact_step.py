"""When is a home-made inexact proximal step good enough? The data are generated.

Proximal gradient steps on f + ψ + H‖· − y‖³/3 go on until `hm.acceptable` passes their pair.
"""

import cvxpy as cp
import numpy as np

import hopss_model as hm


def main():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 8))
    labels = np.sign(X[:, 0] - X[:, 1] + rng.logistic(size=300))
    w, penalty = cp.Variable(8, name="w"), 0.02
    model = hm.Model(cp.mean(cp.logistic(-cp.multiply(labels, X @ w))), penalty * cp.norm1(w))

    H, length, y = 0.1, 1.0, np.zeros(8)
    T, checks = y, []
    for step in range(1, 51):
        pull = H * np.linalg.norm(T - y) * (T - y)
        forward = T - length * (model.oracle.gradient(T) + pull)
        T = np.sign(forward) * np.maximum(np.abs(forward) - length * penalty, 0)
        g = (forward - T) / length  # soft thresholding leaves a subgradient of ψ at T
        checks.append(hm.acceptable(model, y, T, g, p=2, H=H, beta=3 / 8))
        print(f"step {step:2}: {checks[-1].verdict:9} margin {checks[-1].margin:+.3g}")
        if checks[-1].verdict == "holds":
            break
    return checks


if __name__ == "__main__":
    main()
