"""Running several of SciPy's optimisers side by side, so that their evaluations can be made as one batch.

An optimiser calls its function and waits, so each needs a thread to wait in. The batch is made in the caller's thread.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from queue import SimpleQueue
from typing import TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Result = TypeVar("Result")


def in_lockstep(
    tasks: Sequence[Callable[[Callable[[Question], Answer]], Result]],
    answer_all: Callable[[list[Question]], list[Answer]],
) -> list[Result]:
    """Each task is given a function to ask with. Once all have asked or ended, `answer_all` serves them together."""
    if len(tasks) == 1:
        return [tasks[0](lambda question: answer_all([question])[0])]
    questions: list[SimpleQueue[Question | None]] = [SimpleQueue() for _ in tasks]  # None: the task has ended
    answers: list[SimpleQueue[Answer | None]] = [SimpleQueue() for _ in tasks]  # None: the task must end

    def run(index: int) -> Result:
        def ask(question: Question) -> Answer:
            questions[index].put(question)
            if (answer := answers[index].get()) is None:
                raise CancelledError
            return answer

        try:
            return tasks[index](ask)
        finally:
            questions[index].put(None)

    with ThreadPoolExecutor(len(tasks)) as pool:
        try:
            futures = [pool.submit(run, index) for index in range(len(tasks))]
            running = list(range(len(tasks)))
            while asked := {index: own for index in running if (own := questions[index].get()) is not None}:
                running = list(asked)
                for index, answer in zip(running, answer_all(list(asked.values()))):
                    answers[index].put(answer)
        finally:
            for waiting in answers:
                waiting.put(None)
    return [future.result() for future in futures]
