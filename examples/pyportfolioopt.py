"""PyPortfolioOpt, unmodified, solves with solver="HOPSS". The returns are generated."""

import numpy as np
import pandas as pd
from pypfopt import EfficientFrontier, expected_returns, risk_models

import hopss_model  # noqa: F401  (the import registers the solver)


def main(days=1000, assets=15):
    rng = np.random.default_rng(0)
    market = rng.normal(0, 0.008, (days, 1)) * rng.uniform(0.3, 1.5, assets)
    returns = market + rng.normal(rng.uniform(0, 8e-4, assets), 0.012, (days, assets))
    prices = pd.DataFrame(np.exp(returns.cumsum(axis=0))).add_prefix("asset ")
    mean, covariance = (
        expected_returns.mean_historical_return(prices),
        risk_models.sample_cov(prices),
    )

    frontier = EfficientFrontier(mean, covariance, weight_bounds=(0, 0.15), solver="HOPSS")
    frontier.min_volatility()
    print(pd.Series(frontier.clean_weights()), "\n")
    frontier.portfolio_performance(verbose=True)

    # PyPortfolioOpt has no public name for its cvxpy.Problem, which holds the gap.
    result = frontier._opt.solver_stats.extra_stats
    print(f"\n{result}")
    return result, frontier.weights, covariance.to_numpy()


if __name__ == "__main__":
    main()
