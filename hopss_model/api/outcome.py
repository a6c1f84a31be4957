"""A run as a `Result`, with its ending in the user's terms."""

from __future__ import annotations

from ..check import Escape
from ..compile import Reading
from ..search.run import Run
from .result import Result

_TERMS_NAMED = 3


def result_of(reading: Reading, done: Run) -> Result:
    claim = done.claim
    return Result(
        status=claim.status,
        value=reading.sense * claim.value,
        bound=reading.sense * claim.bound,
        x=None if claim.x is None else claim.x.copy(),
        message=message_of(done),
        history=done.work.history if done.work.best else [],
        p=int(done.work.options.p),
        beta=done.work.options.slack,
        norm=done.B,
        direction=claim.direction,
        x0=done.x0,
        seconds=done.seconds,
        variables=[(variable.name(), variable.shape) for variable in reading.layout.variables],
        assumptions=claim.assumptions,
    )


def message_of(done: Run) -> str:
    claim, attempt, escape = done.claim, done.work.best, done.work.progress.escape
    if attempt is None:
        return done.work.failure
    if claim.reason:
        main = claim.reason
    elif escape and claim.direction is not None:
        main = _about_ray(escape)
    else:
        main = attempt.reason or "the gap could not be closed"
    return "; ".join([main, *done.work.notes])


def _about_ray(escape: Escape) -> str:
    along = f"along the direction ({escape.form.unknowns.largest(escape.ray.direction)})"
    rows = " and ".join(f"{count} entries of {name}" for name, count in escape.rows[:_TERMS_NAMED])
    if escape.unbounded:
        cause = f", through {rows}" if rows else ""
        return (
            f"the objective improves without bound {along}{cause}; "
            "add a constraint or a penalty on these variables"
        )
    return (
        f"the best value is approached but never reached: {along}, {rows} keep improving and "
        "nothing worsens, as with separated classes or a group of zero counts; add a penalty or "
        "a bound on these variables, or drop those rows"
    )
