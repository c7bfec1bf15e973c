"""The one way through a fit: split, group, select, refit, evaluate, and assemble the results.

One cell is a population of one, and one recording is a list of one session. A named model and a
model to fine-tune differ only in where `select` takes its candidates from.
"""

from subunits.evaluation.assembling import Assembled, Outcome, assemble
from subunits.evaluation.evaluating import evaluate
from subunits.fitting.groups import Group, Queue, group
from subunits.fitting.parallel import in_parallel
from subunits.fitting.refitting import refit
from subunits.fitting.search.runner import StageRunner
from subunits.fitting.selection import select
from subunits.fitting.sessions import Data, Request, split


def fit(request: Request, data: Data, runner: StageRunner) -> Assembled:
    """Fit the requested model to one recording, or to sessions by name."""

    def fit_group(cells: Group, runner: StageRunner) -> Outcome:
        # Train the candidates, and let the validation data choose among them.
        with runner.progress.share(0, cells.selecting):
            selection = select(cells, runner)
        with runner.progress.share(cells.selecting, 1):
            # Train the winner on, with the training and the validation data together.
            fitted = refit(selection)
            # Scores, verdicts, error bands and flags. No earlier step reads the test data.
            evaluations = evaluate(fitted, runner)
        return Outcome(evaluations, fitted.failures, selection.decision)

    # Training, validation and test frames, once for all the sessions.
    sessions = split(request, data)
    # Which cells share which parameters. A group is fitted apart from every other.
    queue = Queue(group(request, sessions))
    outcomes: list[Outcome] = []
    while groups := queue.next_wave():
        with runner.progress.share(*queue.progress):
            outcomes += (wave := in_parallel(fit_group, groups, runner))
        # A choice can call for further groups, such as a cell that may beat a shared network.
        queue.follow_up([outcome.decision for outcome in wave])
    # One model and one set of metrics, from those of all the groups.
    return assemble(request, sessions, outcomes, runner)
