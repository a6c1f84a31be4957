"""Claim frequencies with exposure, monotone in the bonus-malus class. The data are generated."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import hopss_model as hm


def one_hot(level):
    return sp.csr_array((np.ones(level.size), (np.arange(level.size), level)))


def main(policies=50_000):
    rng = np.random.default_rng(0)
    bonus_class, region = rng.integers(12, size=policies), rng.integers(5, size=policies)
    years = rng.uniform(0.1, 1.0, policies)
    claims = rng.poisson(years * np.exp(-2.5 + 0.06 * bonus_class + 0.1 * region))

    by_class, by_region = cp.Variable(12, name="by_class"), cp.Variable(5, name="by_region")
    log_mean = one_hot(bonus_class) @ by_class + one_hot(region) @ by_region + np.log(years)
    poisson = cp.sum(cp.exp(log_mean)) - claims @ log_mean
    # A worse class never pays less, and region 0 is the base.
    rules = [cp.diff(by_class) >= 0, by_region[0] == 0]
    result = hm.solve(cp.Problem(cp.Minimize(poisson), rules))

    print(f"{policies:,} generated policies\n{result}\n")
    print("claims a year in region 0, by class:", np.exp(by_class.value).round(3))
    print("factor by region:", np.exp(by_region.value).round(2))
    return result, by_class.value, np.exp(log_mean.value).sum() / claims.sum()


if __name__ == "__main__":
    main()
