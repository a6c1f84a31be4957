"""The statement of a CVXPY problem."""

from hopss_model.api.model import source_of
from hopss_model.compile.statement import statement_of


def statement(problem):
    return statement_of(source_of(problem).read())
