"""A run looks for its own cancellation, as Prefect stops looking once its server has been away."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

from prefect import get_client
from prefect.runtime import flow_run
from prefect.states import Cancelled

P = ParamSpec("P")
R = TypeVar("R")


class Cancellation(BaseException):
    """Like Ctrl-C, it is no failure of one image, and is not retried."""


def is_cancelled() -> bool:
    with get_client(sync_client=True) as client:
        state = client.read_flow_run(cast(Any, flow_run.id)).state
    return bool(state and (state.is_cancelling() or state.is_cancelled()))


def cancellable(function: Callable[P, R]) -> Callable[P, R]:
    @wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> R:
        try:
            return function(*arguments, **keywords)
        except Cancellation:
            return cast(R, Cancelled(message="The next run resumes the work."))

    return run
