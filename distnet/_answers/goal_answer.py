"""A goal's answer as plain data, and how it has moved over the runs.

A *goal* is a question for which the runs are chosen, such as a probability, an optimum or a posterior.
"""

from typing import Any, NamedTuple

import numpy as np

from .estimate import Estimate, in_digits


def answer_generator(seed: int) -> np.random.Generator:
    """Return the random numbers of an answer, so that a goal and its surrogate answer one question alike."""
    return np.random.default_rng([seed, 3, 0])


class AnswerSoFar(NamedTuple):
    """A goal's answer after some number of runs. Every field can be stored as JSON."""

    title: str
    value: float
    low: float
    high: float
    half_width: float  # of the range, relative to the value, and as far as runs can narrow it
    notes: list[str]
    runs: int = 0  # that it rests on, failed ones included
    digest: str = ""  # of those and the goal, if it was worked out with full care
    details: dict[str, Any] | None = None  # by kind, the record of an answer that is more than one figure

    def estimate(self) -> Estimate:
        """Return the headline value with its interval and notes."""
        return Estimate(self.value, self.low, self.high, tuple(self.notes), self.title)

    @property
    def kind(self) -> str:
        """Which question a final answer is to: "posterior", "optimum" or "probability"."""
        return next((kind for kind in ("posterior", "optimum") if kind in (self.details or ())), "probability")

    def result(self) -> Any:
        """Return the answer as users get it: a `Posterior`, an `Optimum` or an `Estimate`."""
        if self.details and self.kind == "posterior":
            from .calibration.posterior import Posterior, Sampled

            return Posterior(Sampled.restore(self.details["posterior"]))
        if self.details and self.kind == "optimum":
            from .optimum.result import restore_optimum

            return restore_optimum(self.details["optimum"])
        return self.estimate()

    def in_words(self) -> str:
        """Format the value, with its interval unless it is exact."""
        if self.low == self.high:
            return f"{self.value:.7g}"
        return "{} (95%: {} to {})".format(*in_digits(self.value, self.low, self.high))


class GoalAnswer(NamedTuple):
    """The successive answers to one question."""

    question: str
    history: list[AnswerSoFar]

    def record(self) -> dict[str, Any]:
        """Return the question and its answers in a form that JSON can hold."""
        return {"question": self.question, "history": [answer._asdict() for answer in self.history]}

    @classmethod
    def restore(cls, record: dict[str, Any] | None) -> "GoalAnswer | None":
        """Rebuild the answers from their record, or return None if there is none."""
        if not record:
            return None
        return cls(record["question"], [AnswerSoFar(**fields) for fields in record["history"]])
