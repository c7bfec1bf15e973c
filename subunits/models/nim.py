"""The Nonlinear Input Model (McFarland, Cui and Butts 2013)."""

from collections.abc import Sequence

from torch import Tensor

from subunits.layers.base import Layer
from subunits.layers.filters import Filters
from subunits.layers.nonlinearities import Tents
from subunits.layers.outputs import Output
from subunits.layers.preprocess import Preprocess
from subunits.models.base import Terms
from subunits.models.signed import SignedModel


class NIM(SignedModel):
    """r = F[Σ_i w_i f_i(k_i · s) + h · x].

    `bank` holds the filters k_i, `upstream` the nonlinearities f_i, and `signs` the w_i:
    1 for an excitatory subunit and −1 for a suppressive one.
    """

    def __init__(
        self,
        preprocess: Preprocess,
        bank: Filters,
        upstream: Layer,
        signs: Sequence[int],
        output: Output,
        terms: Terms = None,
    ) -> None:
        super().__init__(preprocess, bank, signs, output, terms)
        self.upstream = upstream

    def subunits(self, stimulus: Tensor) -> Tensor:
        """f_i(k_i · s): (subunits, bins)."""
        return self.upstream(self.bank(stimulus))

    def drive(self, stimulus: Tensor) -> Tensor:
        return self.w @ self.subunits(stimulus)

    def amplify(self, gains: Tensor) -> None:
        (self.upstream if isinstance(self.upstream, Tents) else self.bank).amplify(gains)
