import pytest

from hopss_model.kernels import counting, native


@pytest.fixture(params=[(False, 1), (True, 1), (True, 3)], ids=["plain", "best", "3 threads"])
def compiled(request):
    """Each set of instructions, and threads whose parts are uneven."""
    if native is None:
        pytest.skip("nothing is compiled")
    best, threads = request.param
    native.choose_instructions(best)
    with counting(threads):
        yield native
    native.choose_instructions(True)
