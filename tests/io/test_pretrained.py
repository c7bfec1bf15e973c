"""Cores from elsewhere: what is read, what is refused, and what opens again."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import subunits as su

library = pytest.importorskip("transformers")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")]

# Commit 1f76d48 saved these under the version of transformers in their names, with its predictions.
SAVED = sorted((Path(__file__).parent / "saved_cores").glob("*.safetensors"))
RESNET = {"embedding_size": 8, "hidden_sizes": [8, 8], "depths": [2, 2], "image_size": 32}
VIT = {"hidden_size": 8, "num_hidden_layers": 3, "num_attention_heads": 2}
VIT |= {"intermediate_size": 8, "image_size": 16, "patch_size": 4}
X = np.sin(np.arange(100 * 16 * 16) ** 2.0).reshape(100, 16, 16)
REC = su.Recording(X, response=np.c_[X[:, :8].mean((1, 2)), X[:, 8:].mean((1, 2))], images=True)


def tiny(name, seed=0):
    kind = getattr(library, name)
    torch.manual_seed(seed)
    return kind(kind.config_class(**RESNET if name.startswith("ResNet") else VIT)).eval()


def built(core, **keys):
    return su.build("network", REC, core=core, **keys)


def features(model):
    return model.core(torch.tensor(X[:3]).float().flatten(1).T)


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_model_of_the_last_release_predicts_the_same_also_when_saved_again(path, tmp_path):
    su.save(su.load(path), again := tmp_path / "again.safetensors")
    for model in map(su.load, (path, again)):
        last = model.session("b") if "sessions" in path.stem else model
        expected = json.loads(path.with_suffix(".json").read_text())
        np.testing.assert_allclose(last.predict(X[:5]), expected, 1e-3, 1e-5)
    assert len(load_file(again)) <= len(load_file(path)) + 20


def test_a_core_is_saved_under_the_names_that_the_library_writes(tmp_path):
    tiny("ViTModel").save_pretrained(tmp_path)
    su.save(built(tmp_path), tmp_path / "ours")
    ours = {name.partition(".network.")[2] for name in load_file(tmp_path / "ours")}
    assert ours - {""} == set(load_file(tmp_path / "model.safetensors"))


@pytest.mark.parametrize("name", ["ResNetForImageClassification", "ViTForImageClassification"])
def test_a_network_with_a_head_opens_again(name, tmp_path):
    (network := tiny(name)).save_pretrained(tmp_path)  # a ViT's has no pooler
    (headless := tiny(name)).classifier = nn.Identity()
    for core in (tmp_path, network, headless):
        su.save(model := built(core), tmp_path / "ours")
        torch.testing.assert_close(features(su.load(tmp_path / "ours")), features(model))


def test_a_network_that_its_config_does_not_describe_is_refused():
    network = tiny("ResNetModel")
    network.embedder.embedder.activation = nn.Tanh()
    with pytest.raises(su.InputError, match="a module of your own"):
        built(network)


@pytest.mark.parametrize("lost", ["convolution.weight", "running_mean"])
def test_missing_weights_are_refused_where_they_are_read(lost, tmp_path):
    tiny("ResNetModel").save_pretrained(tmp_path)
    before = features(built(tmp_path, core_layer="encoder.stages.0"))
    whole = load_file(file := tmp_path / "model.safetensors")
    kept = {k: t.clone() for k, t in whole.items() if not ("stages.1" in k and lost in k)}
    save_file(kept, file, {"format": "pt"})
    with pytest.raises(su.InputError, match=f"lacks .* weights, such as encoder.stages.1.*{lost}"):
        built(tmp_path)
    torch.testing.assert_close(features(built(tmp_path, core_layer="encoder.stages.0")), before)


def test_weights_of_other_sizes_are_refused(tmp_path):
    tiny("ViTModel").save_pretrained(tmp_path)
    edit_config(tmp_path, intermediate_size=16)
    with pytest.raises(su.InputError, match="size"):
        built(tmp_path)


@pytest.mark.parametrize("change", ["weights", "config"])
def test_a_changed_folder_is_read_anew_and_not_resumed(change, tmp_path):
    tiny("ViTModel").save_pretrained(net := tmp_path / "net")
    keys = {"core": net, "folds": 1, "effort": "quick", "out": tmp_path / "run", "resume": True}
    before, first = features(built(net)), su.fit("network", REC, **keys)
    assert su.fit("network", REC, **keys).metrics["fit_seconds"] == first.metrics["fit_seconds"]
    if change == "weights":
        tiny("ViTModel", 1).save_pretrained(net)
    else:
        edit_config(net, num_attention_heads=4)
    assert not torch.equal(features(built(net)), before)
    with pytest.raises(su.InputError, match="another core"):
        su.fit("network", REC, **keys)


class Shuffle(nn.Module):
    def forward(self, x):
        return x[..., torch.randperm(x.shape[-1])]


def test_a_random_core_is_refused_also_where_its_last_output_is_not():
    hidden = nn.Sequential(nn.Conv2d(1, 2, 3, 2), Shuffle(), nn.AdaptiveAvgPool2d(1))
    for core in (tiny("ViTMAEModel"), hidden):
        with pytest.raises(su.InputError, match="random in eval mode"):
            built(core)


@pytest.mark.parametrize("key", ["attn_implementation", "_attn_implementation"])
def test_the_attention_of_another_machine_is_not_asked_for(key, tmp_path):
    tiny("ViTModel").save_pretrained(tmp_path)
    before = features(built(tmp_path))
    edit_config(tmp_path, **{key: "flash_attention_2"})
    su.save(built(tmp_path), tmp_path / "ours")
    assert b"flash_attention" not in (tmp_path / "ours").read_bytes()
    torch.testing.assert_close(features(su.load(tmp_path / "ours")), before)


def test_the_hub_is_asked_only_for_safetensors_and_shards_are_joined(tmp_path, monkeypatch):
    def download(name, allow_patterns):
        assert all(pattern.endswith((".json", ".safetensors")) for pattern in allow_patterns)
        return tmp_path

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    (network := tiny("ResNetModel")).save_pretrained(tmp_path, max_shard_size="2KB")
    torch.testing.assert_close(features(built("lab/net")), features(built(network)))
    (tmp_path / "model.safetensors.index.json").unlink()
    torch.save(network.state_dict(), tmp_path / "pytorch_model.bin")
    with pytest.raises(su.InputError, match=r"no \.safetensors"):
        built("lab/net")


@pytest.mark.parametrize("shape", [(16, 10), (5, 9), (15,)])
def test_maps_are_averaged_as_adaptive_pooling_does(shape):
    frames, sizes = torch.randn(4, 1, *shape), [min(size, 7) for size in shape]
    pool = nn.AdaptiveAvgPool2d(sizes) if shape[1:] else nn.AdaptiveAvgPool1d(sizes)
    found = su.layers.Features(nn.Identity(), shape)(frames.flatten(1).T)
    torch.testing.assert_close(found.T, pool(frames).flatten(1))
