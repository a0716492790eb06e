"""The pipeline's steps as Prefect tasks. None holds pixels, and each resumes when it is retried."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from pipeline.errors import InputError
from pipeline.storage.credentials import redact

P = ParamSpec("P")
R = TypeVar("R")

_RETRY_SECONDS = [2.0, 20.0, 120.0]


def step(name: str, function: Callable[P, R]) -> Callable[P, R]:
    # The work folder is the record of what is done, so Prefect keeps none of its own.
    return Task(
        function,
        name=redact(name),
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(_RETRY_SECONDS),
        retry_delay_seconds=_RETRY_SECONDS,
        retry_condition_fn=_may_pass,
    )


def _may_pass(task: Any, task_run: Any, state: State[Any]) -> bool:
    """Bad input would fail in the same way again."""
    return not isinstance(state.data, InputError)
