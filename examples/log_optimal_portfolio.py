"""The portfolio of fastest growth under limits on risk and position. The returns are generated."""

import cvxpy as cp
import numpy as np

import hopss_model as hm


def main(days=5000, assets=20):
    rng = np.random.default_rng(0)
    market = rng.normal(0, 0.008, (days, 1)) * rng.uniform(0.3, 1.5, assets)
    relatives = np.exp(market + rng.normal(rng.uniform(0, 8e-4, assets), 0.012, (days, assets)))
    root = np.linalg.cholesky(252 * np.cov(relatives.T)).T

    w = cp.Variable(assets, name="w", nonneg=True)
    growth, volatility = 252 * cp.mean(cp.log(relatives @ w)), cp.norm(root @ w)
    risk = volatility <= 0.11
    problem = cp.Problem(cp.Maximize(growth), [cp.sum(w) == 1, w <= 0.2, risk])
    result = hm.solve(problem)

    print(f"{days:,} generated days of {assets} assets\n{result}\n")
    print("weights:", w.value.round(3))
    print(f"growth {growth.value:.2%} a year at a volatility of {volatility.value:.2%}")
    print(f"a point more of volatility would add about {risk.dual_value:.2f} points of growth")
    return result, problem


if __name__ == "__main__":
    main()
