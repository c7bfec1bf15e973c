import copy

import numpy as np
import pytest
import torch
from torch import nn

import subunits as su
from subunits import layers
from subunits.training import fields

pytestmark = [
    pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning"),
    pytest.mark.usefixtures("blank_pictures"),
]


class Edges(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.rectify, self.blind = nn.Conv2d(1, 6, 3, 2), nn.ReLU(), nn.AvgPool2d(7)

    def forward(self, x):
        Edges.seen += len(x)
        return self.blind(self.rectify(self.first(x)))

    seen = 0


@pytest.fixture(scope="module")
def teacher():
    torch.manual_seed(1)
    return Edges()


def pictures(teacher, count=400, seed=0, side=16):
    """Two cells that each sum the teacher's rectified maps near a place of their own."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, side, side))
    maps = teacher.first(torch.tensor(x).float()[:, None]).relu().detach().numpy()
    y = np.stack([maps[:, :2, 1:3, 1:3].sum((1, 2, 3)), maps[:, 3:5, 4:6, 3:5].sum((1, 2, 3))], 1)
    return su.Recording(x, response=y + 0.3 * rng.normal(size=y.shape), images=True)


@pytest.mark.slow
def test_an_own_core_is_frozen_sees_each_picture_once_and_its_layer_is_chosen(teacher, tmp_path):
    rec, before, Edges.seen = pictures(teacher), teacher.first.weight.clone(), 0
    fit = su.fit("network", rec, core=teacher, folds=1, out=tmp_path)
    assert fit.metrics["chosen"]["core_layer"] == "rectify" and Edges.seen < 1.2 * rec.frames
    assert fit.metrics["test"]["correlation"] > 0.8
    assert torch.equal(fit.model.core.features.network.first.weight, before)
    assert fit.model.pooling_maps()[0, 0, :4, :4].sum() > 0.8
    assert "not subunits" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(su.InputError, match=r"core=Edges\(\)"):
        su.load(tmp_path)
    np.testing.assert_allclose(
        su.load(tmp_path, core=Edges()).predict(rec), fit.model.predict(rec), 1e-5, 1e-5
    )
    fit.export(tmp_path / "all.mat")
    other = su.fit(fit.model, pictures(teacher, 200, 1).cell(1), tune="cells", folds=1)
    assert other.metrics["test"]["correlation"] > 0.6


def test_moving_a_model_leaves_those_that_share_its_core_as_they_were(teacher):
    rec = pictures(teacher, 100)
    model = su.build("network", rec, core=teacher, core_layer="rectify")
    before = model.predict(rec)
    for other in (model[0], copy.deepcopy(model)):
        assert other.half().core.features.network.first.weight.dtype == torch.float16
    assert torch.equal(model.core.features.network.first.weight, teacher.first.weight)
    np.testing.assert_array_equal(model.predict(rec), before)


@pytest.mark.slow
def test_an_own_core_reads_a_movie_frame_by_frame(teacher):
    still = pictures(teacher, 1500)
    movie = su.Recording(still.stimulus, response=np.roll(still.counts, 2, 0), dt=0.02)
    keys = {"window": 0.1, "effort": "quick", "core_layer": "rectify", "folds": 1}
    assert su.fit("network", movie, core=teacher, **keys).metrics["test"]["correlation"] > 0.6


@pytest.mark.parametrize("kind", ["ResNet", "ViT"])
@pytest.mark.slow
def test_a_pretrained_folder_gives_a_model_that_opens_without_it(teacher, tmp_path, kind):
    library = pytest.importorskip("transformers")
    sizes = {"embedding_size": 8, "hidden_sizes": [8, 8], "depths": [2, 2], "image_size": 32}
    if kind == "ViT":
        sizes = {"hidden_size": 8, "num_hidden_layers": 3, "num_attention_heads": 2}
        sizes |= {"intermediate_size": 8, "image_size": 16, "patch_size": 4}
    getattr(library, f"{kind}Model")(getattr(library, f"{kind}Config")(**sizes)).save_pretrained(
        tmp_path / "net"
    )
    rec = pictures(teacher, 200)
    fit = su.fit("network", rec, core=tmp_path / "net", folds=1)
    su.save(fit.model, tmp_path / "model.safetensors")
    (tmp_path / "net" / "model.safetensors").rename(tmp_path / "net" / "pytorch_model.bin")
    np.testing.assert_allclose(su.load(tmp_path).predict(rec), fit.model.predict(rec), 1e-4, 1e-4)
    with pytest.raises(su.InputError, match=r"no \.safetensors"):
        su.fit("network", rec, core=f"{tmp_path}/net/")


@pytest.mark.slow
def test_a_hub_that_cannot_be_reached_gets_a_plain_message(teacher, monkeypatch):
    def offline(*_, **__):
        raise OSError("We couldn't connect to the hub.\nA long story follows.")

    monkeypatch.setattr(pytest.importorskip("huggingface_hub"), "snapshot_download", offline)
    with pytest.raises(su.InputError, match=r"connect to the hub\. Check the name .* a folder"):
        su.fit("network", pictures(teacher, 100), core="some/network")


def test_the_solved_weights_are_the_posterior_mean():
    x, y = torch.randn(30, 4, 5).double(), torch.randn(30, 2).double()
    weights, variances = torch.rand(30, 2).double(), torch.rand(2, 5).double()
    found, flat = fields._solve(x, y, weights, variances), x.flatten(1)
    for cell in range(2):
        precision = flat.T * weights[:, cell] @ flat + (1 / variances[cell]).repeat(4).diag()
        exact = torch.linalg.solve(precision, flat.T @ (weights * y)[:, cell])
        torch.testing.assert_close(found[cell].flatten(), exact, rtol=0, atol=0.01)


@pytest.mark.parametrize("space", [(9, 10), (9, 10, 3), (3, 9, 10)])
def test_picture_filters_give_what_conv_filters_do(space):
    channels = {2: None}.get(len(space), -1 if space[-1] == 3 else -3)
    size = [3 if n == 3 else 4 for n in space]
    kernel = layers.FreeFilters(2, size, layers.LagBasis(1, 1), channels)
    x = torch.randn(int(np.prod(space)), 5)
    fast, plain = (
        kind(kernel, space, 3)(x) for kind in (layers.PictureFilters, layers.ConvFilters)
    )
    torch.testing.assert_close(fast, plain)


@pytest.mark.slow
def test_a_learned_stack_is_deterministic_and_carries_over_to_smaller_grey_pictures(tmp_path):
    rec = su.datasets.colour_pictures(400, cells=3)
    form = {"depth": 3, "subunits": 8}
    fit = su.fit("network", rec, effort="quick", steps=30, folds=1, out=tmp_path, **form)
    start = su.build("network", rec, **form)
    assert fit.metrics["test"]["correlation"] > 0.4
    assert not torch.allclose(fit.model.core.bank.kernel.weight, start.core.bank.kernel.weight)
    np.testing.assert_allclose(
        fit.model.predict(rec.stimulus[:3]),
        fit.model.predict(rec)[..., :3, :].reshape(-1, 3, 3)[0],
        1e-3,
        1e-4,
    )
    grey = su.Recording(
        rec.stimulus.mean(-1)[:, 2:-2, 2:-2], response=rec.mean_counts[:, :2], images=True
    )
    tuned = su.fit(su.load(tmp_path), grey, effort="quick", steps=30, tune="all", folds=1)
    assert tuned.metrics["test"]["correlation"] > 0.25


def test_members_share_their_first_layers_only_while_those_agree():
    def member():
        kernel = layers.FreeFilters(2, (3, 3), layers.LagBasis(1, 1))
        kernel.assign(torch.arange(18.0).view(2, 1, 3, 3).sin())
        later = layers.Conjunctions(4, (4, 4), 2)
        pooling = layers.NormalisedPooling((7, 7))
        bank = layers.ConvFilters(kernel, (9, 9))
        core = su.models.Core(bank, layers.Linear(), pooling=pooling, conjunctions=later)
        return core, layers.Readout(1, later.outputs, layers.LagBasis(1, 1), core.grid)

    cores, readouts = zip(member(), member(), strict=True)
    model = su.models.Network(layers.Preprocess((9, 9), 1), cores, readouts, layers.ExpOutput())
    x = torch.randn(81, 5)
    for change in (0, 1):
        cores[1].bank.kernel.bias.data += change
        with torch.no_grad():
            shared = model.drive(x)
        torch.testing.assert_close(
            shared, (readouts[0](cores[0](x)) + readouts[1](cores[1](x))) / 2
        )
