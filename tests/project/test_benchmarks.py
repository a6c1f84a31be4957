"""The benchmark scripts run on small inputs, without the extra rivals. No time is asserted."""

import importlib
import sys
from pathlib import Path

import matplotlib
import pytest
from sklearn.datasets import dump_svmlight_file

matplotlib.use("Agg")
pytestmark = pytest.mark.slow


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    for name in ("skglm", "celer", "glum", "pinball", "rehline"):
        monkeypatch.setitem(sys.modules, name, None)
    return importlib.import_module


def test_a_race_on_a_libsvm_folder(script, tmp_path, capsys):
    fit = script("problems").generated(200, 5)
    dump_svmlight_file(fit.X, fit.y, str(tmp_path / "tiny"))
    (tmp_path / "notes").write_text("not data\n")
    picture = tmp_path / "race.png"
    arguments = ["tiny, logistic ridge", "--libsvm", str(tmp_path), "--plot", str(picture)]
    [race] = script("race").main(arguments)
    assert set(race.ratios) == {"Clarabel", "the best specialist"} and picture.exists()
    assert race.curves["hopss_model"][-1][1] <= 1e-8 and race.curves["Clarabel"][0][1] <= 1e-6
    printed = capsys.readouterr().out
    assert "| tiny, logistic ridge | tall | 200 × 5 |" in printed and "Skipped: notes" in printed


def test_a_wrong_answer_stops_the_race(script, monkeypatch):
    problems = script("problems")
    monkeypatch.setattr(problems.Fit, "value", lambda fit, x: 0.0)
    with pytest.raises(SystemExit, match="beats the certified bound"):
        script("race").race("tiny", problems.generated(200, 5, l2=0.1), 1)


def test_the_rivals_on_kinks_solve_the_same_models(script):
    _, svm, cvar = script("kinks").main(["--rows", "1000"])
    assert svm == "LIBLINEAR" and cvar.startswith("HiGHS")


def test_growth_forms_no_square_matrix_for_sparse_data(script):
    assert script("growth").main(["--rows", "1000"]) < 8 * 60_000**2 / 100


def test_scikit_learns_paths_solve_the_same_models(script):
    assert script("path").main(["--rows", "1000"]) == ["liblinear", "lasso_path"] * 2


def test_probit_reaches_the_likelihood_of_statsmodels(script):
    ours, theirs = script("probit").main(["--rows", "2000"])
    assert ours == pytest.approx(theirs, rel=1e-8)


def test_dask_overhead(script):
    [(spread, local)] = script("dask_overhead").main(["--chunks", "2", "--passes", "2"])
    assert spread == pytest.approx(local, rel=1e-8)


def test_both_sides_of_the_overhead_reach_the_same_values(script):
    ours, theirs = zip(*script("overhead").main(["--size", "20"]), strict=True)
    assert len(ours) == 4 and ours == pytest.approx(theirs, rel=1e-6)
