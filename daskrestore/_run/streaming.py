"""Whether a call may be streamed."""

from collections.abc import Callable
from dataclasses import dataclass

from .._base.errors import InputError
from .job import Job
from .options import RunOptions


@dataclass(frozen=True)
class Streaming:
    asked: bool | None  # the user's keyword
    automatic: bool = False  # whether the call leaves its model open
    able: Callable[[], str] = str  # the methods that can be streamed, in words

    def may(self, job: Job, method: str, options: RunOptions) -> bool:
        """Whether a run whose state does not fit may be streamed unasked."""
        return self.asked is None and self.automatic and not self._obstacle(job, method, options)

    def check(self, job: Job, method: str, options: RunOptions) -> None:
        if obstacle := self._obstacle(job, method, options):
            raise InputError(obstacle)

    def _obstacle(self, job: Job, method: str, options: RunOptions) -> str | None:
        if options.callback is not None:
            return "A streamed run has no iterations of the whole image for a callback. Leave out one of the two."
        if not job.reach(method).local:
            return (
                f"This run of {method!r} depends on sums over the whole image, so it cannot be streamed. "
                f"These can: {self.able()}."
            )
        return None


NEVER = Streaming(False)
