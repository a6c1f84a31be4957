"""Models over Dask arrays, on Dask's threads and on a local cluster of two worker processes."""

import copy
import importlib
import itertools
import os
import pickle
import signal
import sys

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue.fits import classes, logistic_loss
from distributed import Client, LocalCluster

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.form.chunks import ChunkedBlocks

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def generated(rows=600, columns=6):
    return classes(rows, columns, density=0.6)


def logistic(w):
    return lambda X, y: logistic_loss(X @ w, y)


def assert_solved(model, f, psi=0, constraints=()):
    """The chunked model has the optimum that Clarabel finds for f + psi in memory."""
    best = hm.reference(cp.Problem(cp.Minimize(f + psi), list(constraints)))
    result = hm.solve(model)
    assert result.status == "optimal"
    assert result.value == pytest.approx(best.value, rel=2e-8)
    assert (f + psi).value == pytest.approx(result.value, rel=1e-12)
    return result


@pytest.fixture
def received(monkeypatch):
    """The size in bytes of each answer that reaches the client."""
    sizes, reduce = [], ChunkedBlocks._reduce

    def measured(*arguments):
        answer = reduce(*arguments)
        sizes.append(len(pickle.dumps(answer)))
        return answer

    monkeypatch.setattr(ChunkedBlocks, "_reduce", measured)
    return sizes


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.coo_matrix])
def test_any_chunking(kind):
    (X, y), w = generated(), cp.Variable(6)
    chunks = da.from_array(X, chunks=((0, 250, 0, 1, 349), (4, 2))).map_blocks(kind, dtype=float)
    model = hm.Model.from_chunks(logistic(w), chunks, da.from_array(y, 170), cp.norm1(w), [w <= 1])
    assert_solved(model, logistic(w)(X, y), cp.norm1(w), [w <= 1])
    assert "3 chunks" in str(model) and hm.certify(model).verdict == "optimal"


def test_the_oracle_adds_up_over_a_deep_tree():
    (X, y), w = generated(), cp.Variable(6)
    oracle = hm.Model.from_chunks(logistic(w), da.from_array(X, (15, 6)), y).oracle
    assert oracle.value(np.zeros(6)) == pytest.approx(600 * np.log(2), rel=1e-14)
    np.testing.assert_allclose(oracle.gradient(np.zeros(6)), -X.T @ y / 2, rtol=1e-12)
    np.testing.assert_allclose(oracle.hessian(np.zeros(6)), X.T @ X / 4, atol=1e-11)


def test_chunks_of_unknown_size():
    (X, y), w = generated(), cp.Variable(6)
    chunks, labels = da.from_array(X, (200, 6)), da.from_array(y, 200)
    kept, mask = chunks[:, 0] >= 0, X[:, 0] >= 0
    model = hm.Model.from_chunks(logistic(w), chunks[kept], labels[kept])
    assert_solved(model, logistic(w)(X[mask], y[mask]))


def least_squares(X, y):
    return np.linalg.lstsq(X, y)[1][0]


@pytest.mark.parametrize("target_chunks", [200, 250, "unknown"])
def test_rows_keep_their_targets_when_a_table_has_no_fixed_order(target_chunks):
    (X, y), w, loads = generated(), cp.Variable(6), itertools.count()
    shape = (np.nan if target_chunks == "unknown" else 200, 7)

    def load(k):
        return np.random.default_rng(next(loads)).permutation(np.c_[X, y][k : k + 200])

    parts = [da.from_delayed(dask.delayed(load)(k), shape, float) for k in (0, 200, 400)]
    table = da.concatenate(parts, allow_unknown_chunksizes=True)
    target = table[:, 6] if target_chunks == "unknown" else table[:, 6].rechunk(target_chunks)
    model = hm.Model.from_chunks(lambda X, y: cp.sum_squares(X @ w - y), table[:, :6], target)
    assert hm.solve(model).value == pytest.approx(least_squares(X, y), rel=1e-8)


def test_a_parameter_of_some_chunks_is_refused():
    X, w, extra = generated()[0], cp.Variable(6), cp.Parameter(name="extra", value=1.0)

    def loss(X, flags):
        return cp.sum_squares(X @ w - (extra if flags.any() else 1))

    with pytest.raises(hm.ModelError, match=r"in chunk 2, .* Parameter extra for some rows"):
        hm.Model.from_chunks(loss, da.from_array(X, (200, 6)), np.arange(600) > 500)


def test_a_loss_may_make_parameters_of_its_own():
    (X, y), w = generated(), cp.Variable(6)

    def loss(X, y):
        return cp.sum_squares(cp.Parameter(X.shape, value=X) @ w - y)

    model = hm.Model.from_chunks(loss, da.from_array(X, (200, 6)), y)
    assert hm.solve(model).value == pytest.approx(least_squares(X, y), rel=1e-8)


def test_a_copy_leaves_the_parameters_of_an_imported_loss_alone(tmp_path, monkeypatch):
    (tmp_path / "shared_loss.py").write_text(
        "import cvxpy as cp\n"
        "w, scale = cp.Variable(6), cp.Parameter(value=1.0)\n"
        "def loss(X, y):\n"
        "    return cp.sum_squares(X @ w - scale * y)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    module, (X, y) = importlib.import_module("shared_loss"), generated()
    model = hm.Model.from_chunks(module.loss, da.from_array(X, (100, 6)), y)
    twin, scale = copy.deepcopy((model, module.scale))
    scale.value = 3.0
    assert hm.solve(twin).value == pytest.approx(least_squares(X, 3 * y), rel=1e-8)
    assert hm.solve(model).value == pytest.approx(least_squares(X, y), rel=1e-8)


def test_linear_and_ridge_terms_count_once_for_each_chunk():
    X, w, b, spare = generated()[0], cp.Variable(6), cp.Variable(), cp.Variable()
    y = np.random.default_rng(1).poisson(np.exp(X[:, 0] / 2))

    def loss(X, y):
        t = X @ w + b
        return cp.sum(cp.exp(t)) - y @ t + cp.sum_squares(w - y.mean()) + 7

    psi, constraints = cp.abs(spare - 1), [b <= spare - 2]
    model = hm.Model.from_chunks(loss, da.from_array(X, (200, 6)), y, psi, constraints)
    f = sum(loss(X[k : k + 200], y[k : k + 200]) for k in (0, 200, 400))
    assert_solved(model, f, psi, constraints)


def test_a_matrix_variable_and_a_matrix_y():
    X, W = generated()[0], cp.Variable((6, 3))
    Y = np.eye(3)[np.random.default_rng(1).integers(3, size=600)]

    def loss(X, Y):
        return cp.sum(cp.log_sum_exp(X @ W, axis=1)) - cp.sum(cp.multiply(Y, X @ W))

    chunks = da.from_array(X, (300, 6)), da.from_array(Y, (250, 2))
    model = hm.Model.from_chunks(loss, *chunks, cp.sum_squares(W))
    assert_solved(model, loss(X, Y), cp.sum_squares(W))


def test_parameters_in_the_loss_and_in_psi():
    (X, y), w = generated(), cp.Variable(6)
    width, penalty = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True, value=1.0)

    def loss(X, y):
        return cp.sum(cp.huber(X @ w - y, width))

    model = hm.Model.from_chunks(loss, da.from_array(X, (300, 6)), y, penalty * cp.norm1(w))
    for width.value in (1.0, 0.3):
        assert_solved(model, loss(X, y), penalty * cp.norm1(w))
    rows, penalty.value = model.oracle.rows, 20.0
    assert_solved(model, loss(X, y), penalty * cp.norm1(w))
    assert model.oracle.rows is rows


def test_a_domain_is_entered_without_collecting_the_rows(received):
    X, w = np.random.default_rng(0).random((4000, 10)) - 0.02, cp.Variable(10)

    def loss(X, _):
        return cp.sum(X @ w - cp.log(X @ w))

    result = hm.solve(hm.Model.from_chunks(loss, da.from_array(X, (500, 10)), None))
    assert result.status == "optimal" and max(received) < X.nbytes / 3
    assert result.value == pytest.approx(hm.solve(hm.Model(loss(X, None))).value, rel=1e-8)


def test_rows_of_weight_zero_keep_their_domain(monkeypatch):
    X, y, w = np.array([[1.0, 0], [1, 1], [0, 1], [1, 0]]), np.array([2.0, 1, 0, 3]), cp.Variable(2)

    def loss(X, y):
        return cp.sum(X @ w) - y @ cp.log(X @ w)

    result = hm.solve(hm.Model.from_chunks(loss, da.from_array(X, 2), y))
    assert result.value == pytest.approx(6 - 6 * np.log(2), rel=1e-8)
    monkeypatch.setattr("hopss_model.compile.read.chunked_loss._DOMAIN_ENTRIES", 1)
    with pytest.raises(hm.ModelError, match="too many to collect"):
        hm.Model.from_chunks(loss, da.from_array(X, 2), y)


def test_separated_classes():
    X, w = generated()[0], cp.Variable(6)
    y = np.where(X[:, 0] != 0, np.sign(X[:, 0]), generated()[1])
    result = hm.solve(hm.Model.from_chunks(logistic(w), da.from_array(X, (300, 6)), y))
    rest = X[:, 0] == 0
    infimum = hm.reference(hm.Model(logistic(w)(X[rest], y[rest]) + w[0] ** 2)).value
    assert result.status == "no_minimizer" and "chunk" in result.message
    assert result.value == pytest.approx(infimum, rel=1e-6)


def test_wide_data_with_a_general_psi_sends_no_rows(monkeypatch):
    (X, y), w = generated(12, 310), cp.Variable(310)
    model = hm.Model.from_chunks(logistic(w), da.from_array(X, (6, 310)), y, cp.tv(w))
    monkeypatch.setattr("hopss_model.search.oracle.hessian.factors", None)
    assert model.oracle.route().__name__ == "Operator"
    assert_solved(model, logistic(w)(X, y), cp.tv(w))
    monkeypatch.setattr("hopss_model.search.oracle.oracle.DENSE_LIMIT", 100)
    with pytest.raises(hm.ModelError, match="too large to collect"):
        hm.solve(model)


def test_bad_input():
    (X, y), w = generated(), cp.Variable(6)
    chunks, spoilt = da.from_array(X, (200, 6)), X.copy()
    spoilt[450, 2] = np.nan
    for arguments, words in [
        ((logistic(w), da.from_array(spoilt, (200, 6)), y), "in chunk 2, .* NaN"),
        ((logistic(w), X, y), "Dask array"),
        ((logistic(w), chunks, y[1:]), "600 rows"),
        ((logistic(w), chunks[:0], y[:0]), "no rows"),
        ((w, chunks, y), "must be a function"),
        ((lambda X, y: X @ w, chunks, y), "scalar"),
        ((lambda X, y: cp.norm1(X @ w - y), chunks, y), "not a smooth atom"),
        ((lambda X, y: logistic(cp.Variable(6))(X, y), chunks, y), "variable of its own"),
    ]:
        with pytest.raises(hm.ModelError, match=words):
            hm.Model.from_chunks(*arguments)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r'pip install "hopss_model\[dask\]"'):
        hm.Model.from_chunks(logistic(cp.Variable(6)), None, None)


@pytest.mark.slow
class TestOnACluster:
    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        with (
            LocalCluster(
                n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ) as cluster,
            Client(cluster) as client,
        ):
            yield client

    @staticmethod
    def on_workers(kind=np.asarray):
        """Generated chunks that refuse to be made in this process, and the same data in memory."""
        here = os.getpid()

        def make(seed):
            rng = np.random.default_rng(seed)
            X = rng.standard_normal((2000, 10)) * (rng.random((2000, 10)) < 0.5)
            return np.c_[X, np.sign(X[:, 0] - X[:, 1] + rng.logistic(size=2000))]

        def remotely(seed):
            assert os.getpid() != here
            return make(seed)

        parts = [da.from_delayed(dask.delayed(remotely)(k), (2000, 11), float) for k in range(4)]
        table, local = da.concatenate(parts), np.vstack([make(k) for k in range(4)])
        X = table[:, :10].map_blocks(kind, dtype=float)
        return (X, table[:, 10]), (local[:, :10], local[:, 10])

    @pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
    def test_the_optimum_is_the_one_in_memory(self, client, kind, received):
        (chunks, local), w = self.on_workers(kind), cp.Variable(10)
        result = hm.solve(hm.Model.from_chunks(logistic(w), *chunks, 20 * cp.norm1(w)))
        expected = hm.solve(hm.Model(logistic(w)(*local), 20 * cp.norm1(w)))
        assert result.status == "optimal"
        assert result.value == pytest.approx(expected.value, rel=1e-8)
        assert max(received) < 8 * 10 * 10 + 1000

    def test_a_loss_that_the_workers_import(self, client, tmp_path, monkeypatch):
        (tmp_path / "imported_loss.py").write_text(
            "import cvxpy as cp\n"
            "b, w, scale = cp.Variable(), cp.Variable(10), cp.Parameter(value=1.0)\n"
            "def loss(X, y):\n"
            "    return cp.sum_squares(X @ w + b - scale * y)\n"
        )
        monkeypatch.syspath_prepend(tmp_path)
        client.run(lambda folder: sys.path.append(folder), str(tmp_path))
        module, (chunks, (X, y)) = importlib.import_module("imported_loss"), self.on_workers()
        module.scale.value = 3.0
        result = hm.solve(hm.Model.from_chunks(module.loss, *chunks))
        residual = np.linalg.lstsq(np.c_[X, np.ones(8000)], 3 * y)[1][0]
        assert result.value == pytest.approx(residual, rel=1e-8)

    def test_a_worker_is_killed_in_mid_solve(self, client):
        (chunks, local), w = self.on_workers(), cp.Variable(10)
        model, killed = hm.Model.from_chunks(logistic(w), *chunks, cp.norm1(w)), []

        def kill(step):
            if not killed:
                held = client.who_has(source_of(model).read().f.smooth.rows._chunks)
                killed.append(client.run(os.getpid)[next(iter(held.values()))[0]])
                os.kill(killed[0], signal.SIGKILL)

        result = hm.solve(model, callback=kill)
        expected = hm.solve(hm.Model(logistic(w)(*local), cp.norm1(w)))
        assert killed and len(result.history) > 1 and result.status == "optimal"
        assert result.value == pytest.approx(expected.value, rel=1e-8)
