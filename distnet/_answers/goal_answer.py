"""A goal's answer as plain data, and how it has moved over the runs."""

from typing import Any, NamedTuple

import numpy as np

from .estimate import Estimate, in_digits


def answer_generator(seed: int) -> np.random.Generator:
    """Return the random numbers of an answer, so that a goal and its surrogate answer one question alike."""
    return np.random.default_rng([seed, 3, 0])


class AnswerSoFar(NamedTuple):
    """JSON."""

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
        return Estimate(self.value, self.low, self.high, tuple(self.notes), self.title)

    @property
    def kind(self) -> str:
        """Which question a final answer is to: "posterior", "optimum" or "probability"."""
        return next((kind for kind in ("posterior", "optimum") if kind in (self.details or ())), "probability")

    def result(self) -> Any:
        """Return it as users get it."""
        if self.details and self.kind == "posterior":
            from .calibration.posterior import Posterior, Sampled

            return Posterior(Sampled.restore(self.details["posterior"]))
        if self.details and self.kind == "optimum":
            from .optimum.result import restore_optimum

            return restore_optimum(self.details["optimum"])
        return self.estimate()

    def in_words(self) -> str:
        if self.low == self.high:
            return f"{self.value:.7g}"
        return "{} (95%: {} to {})".format(*in_digits(self.value, self.low, self.high))


class GoalAnswer(NamedTuple):
    question: str
    history: list[AnswerSoFar]

    def record(self) -> dict[str, Any]:
        return {"question": self.question, "history": [each._asdict() for each in self.history]}

    @classmethod
    def restore(cls, record: dict[str, Any] | None) -> "GoalAnswer | None":
        return cls(record["question"], [AnswerSoFar(**each) for each in record["history"]]) if record else None
