"""Small fits of things that are not spiking models, which need no folds, logs or checkpoints."""

from collections.abc import Callable, Sequence

from torch import Tensor

from subunits.training.lbfgs import LBFGS


def minimise(
    loss: Callable[[], Tensor], parameters: Sequence[Tensor], rounds: int = 50, scale: float = 1.0
) -> None:
    """Set the parameters to a minimum of a loss of about unit size."""
    optimiser = LBFGS(parameters)
    optimiser.restart(lambda gradient: scale**2 * gradient, iterations=10)

    def closure() -> Tensor:
        value = loss()
        value.backward()
        return value.detach()

    for _ in range(rounds):
        optimiser.step(closure)
        if optimiser.gained < 1e-6:
            return
