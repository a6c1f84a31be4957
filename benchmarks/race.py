"""Race hopss_model against the specialists and Clarabel, to a relative error of 1e-8.

Our time runs from a newly built CVXPY problem to a certified answer. A specialist is timed at the
loosest tolerance that happens to reach the error, which favours it. Clarabel runs once through
CVXPY, and its time counts even if it misses. Every answer is evaluated by NumPy, and none may beat
our bound. A ratio above 1 means that hopss_model is faster. "In readings" is our time over that
of reading the data once.
"""

import argparse
import itertools
import math
import statistics
import warnings
from dataclasses import dataclass
from functools import partial

import scipy.sparse as sp
from problems import PROBLEMS, libsvm_fits
from rivals import clarabel, specialists
from timing import cold_solve, fastest, require_optimal, timed

import hopss_model as hm

ERROR = 1e-8


@dataclass
class Race:
    name: str
    group: str
    ratios: dict  # by kind of rival, its time over ours
    curves: dict  # by solver, (seconds, relative error) pairs
    row: str


def race(name, fit, limit):
    ours, result = cold_solve(fit)
    require_optimal(result)
    # Errors are measured from a tight bound, so that our own gap is not charged to a rival.
    bound = max(result.bound, hm.solve(fit.problem(), tol=1e-12).bound)

    def error(x):
        excess = (fit.value(x) - bound) / abs(bound)
        # An answer may use the slack that a constraint is allowed.
        if excess < (-ERROR if fit.radius else -1e-12):
            raise SystemExit(f"{name}: an answer beats the certified bound by {-excess:.1e}")
        return excess

    if error(result.x) > 1.001 * ERROR:
        raise SystemExit(f"{name}: our answer is not within {ERROR} of our bound")
    curve = [(step.seconds, (step.value - bound) / abs(bound)) for step in result.history]
    curves = {"hopss_model": [*curve, (ours, error(result.x))]}

    best, winner, rivals = math.inf, "", specialists(fit)
    for rival, answer in rivals.items():
        seconds, curves[rival] = time_to_error(answer, error, min(5 * best, limit / 2))
        best, winner = min((best, winner), (seconds, rival))
    conic, x = clarabel(fit, limit)
    note = " (cut off)" if conic >= limit else " (failed)"
    if x is not None:
        curves["Clarabel"] = [(conic, error(x))]
        note = " (misses 1e-8)" * bool(error(x) > ERROR)

    ratios = {"Clarabel": conic / ours} | ({"the best specialist": best / ours} if winner else {})
    cells = [name, fit.group, "{:,} × {:,}".format(*fit.X.shape), f"{ours:.3f}"]
    cells.append(f"{ours / fastest(partial(timed, read_once, fit.X), 9)[0]:.0f}")
    cells += [winner, f"{best / ours:.2f}×"] if winner else ["none reaches 1e-8" * bool(rivals), ""]
    cells += [f"{'> ' * (conic >= limit)}{conic / ours:.0f}×{note}"]
    return Race(name, fit.group, ratios, curves, f"| {' | '.join(cells)} |")


def read_once(X):
    """Nothing can be solved in less time than this takes."""
    entries = X.data if sp.issparse(X) else X.ravel(order="K")
    return entries @ entries, sp.issparse(X) and X.indices.max()


def time_to_error(answer, error, patience):
    """Tighten a specialist's tolerance until it reaches the error, or is hopelessly slow."""
    answer(0.1)  # any compilation happens here
    curve = []
    for tol in (10.0**-k for k in range(1, 13)):
        seconds, x = timed(answer, tol)
        curve.append((seconds, error(x)))
        if curve[-1][1] <= ERROR:
            seconds = min(seconds, fastest(partial(timed, answer, tol))[0])
            return seconds, [*curve[:-1], (seconds, curve[-1][1])]
        if seconds > patience or sum(seconds for seconds, _ in curve) > 3 * patience:
            break
    return math.inf, curve


def summary(races):
    for group, rival in itertools.product(
        ("tall", "wide", "general"), ("the best specialist", "Clarabel")
    ):
        ratios = [r.ratios[rival] for r in races if r.group == group and rival in r.ratios]
        if ratios:
            mean, worst = statistics.geometric_mean(ratios), min(ratios)
            yield f"- {group}, against {rival}: {mean:.2f}× in geometric mean, worst {worst:.2f}×"


def plot(races, path):
    import matplotlib.pyplot as plt

    across = min(len(races), 4)
    down = math.ceil(len(races) / across)
    size = (max(3.4 * across, 7), 2.7 * down + 0.6)
    figure, axes = plt.subplots(down, across, figsize=size, squeeze=False, layout="constrained")
    solvers, lines = list(dict.fromkeys(name for r in races for name in r.curves)), {}
    for ax, r in zip(axes.flat, races, strict=False):
        for name, curve in r.curves.items():
            seconds, errors = zip(*((t, max(e, 1e-14)) for t, e in curve), strict=True)
            colour = f"C{solvers.index(name)}"
            [lines[name]] = ax.loglog(seconds, errors, "o-", color=colour, markersize=3)
        ax.axhline(ERROR, color="grey", linestyle=":")
        ax.tick_params(which="minor", labelbottom=False)
        ax.set(xlabel="seconds", ylabel="relative error")
        ax.set_xlim(10 ** math.floor(math.log10(ax.dataLim.x0)), max(ax.get_xlim()[1], 1))
        ax.set_title(r.name, fontsize=10)
    for ax in axes.flat[len(races) :]:
        ax.set_axis_off()
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=max(across, 3))
    figure.savefig(path, dpi=100)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="race only the problems with one in their name")
    parser.add_argument("--libsvm", metavar="FOLDER", help="also race on the files in this folder")
    parser.add_argument("--limit", type=float, default=10, help="Clarabel's seconds (default 10)")
    parser.add_argument("--plot", metavar="FILE", help="draw error against time")
    options = parser.parse_args(arguments)

    def wanted(name):
        return not options.words or any(word in name for word in options.words)

    fits = list(libsvm_fits(options.libsvm)) if options.libsvm else []
    built_in = ((name, make()) for name, make in PROBLEMS.items() if wanted(name))
    ours = "Our seconds | In readings"
    print(f"| Problem | Kind | Size | {ours} | Best specialist | Its ratio | Clarabel's ratio |")
    print("|---|---|--:|--:|--:|---|--:|--:|")
    races = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, fit in itertools.chain(built_in, fits):
            if fit and wanted(name):
                races.append(race(name, fit, options.limit))
                print(races[-1].row, flush=True)
    if not races:
        parser.error(f"no problem has such a name; they are: {'; '.join(PROBLEMS)}")
    print("", *summary(races), *(f"- Skipped: {name}" for name, fit in fits if not fit), sep="\n")
    if options.plot:
        plot(races, options.plot)
    return races


if __name__ == "__main__":
    main()
