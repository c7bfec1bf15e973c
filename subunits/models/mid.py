"""Maximally informative dimensions (Sharpee, Rust and Bialek 2004)."""

from torch import Tensor

from subunits.models.feature import FeatureModel


class MID(FeatureModel):
    """r = g(v₁ · s) or g(v₁ · s, v₂ · s). Each v is found up to scale and sign."""

    def feature(self, stimulus: Tensor) -> Tensor:
        return self.bank(stimulus)

    def roles(self) -> list[str]:
        return ["informative"] * self.bank.count
