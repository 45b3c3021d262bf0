"""Add a stored model for each experiment that has none: ``python -m tests.format1.make``.

The files here were fitted on simulated data. They stand for the files that users hold, so they are never made again.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file

import sartorch
from sartorch.cli import main
from sartorch.data import simulate_chips, simulate_scenes
from tests.helpers import tiny_weights

HERE = Path(__file__).parent
CHIPS = ["protocol=few_shot", "protocol.k=2", "protocol.repeats=1", "data.simulate.per_class=2", "stress=0"]
CLUTTER = ["data.simulate.per_class=4", "data.simulate.scenes=2", "steps.crop.size=32"]
CLUTTER += [f"protocol.{side}_{kind}=20" for side in ("train", "test") for kind in ("random", "brightest")]
# Few enough chips for a small file, and enough for the views to earn weights.
VIEWS = ["protocol.k=30", "data.simulate.per_class=30", "committee.evidence=null", "reject_rate=0.1", "ridge.rank=16"]
NETWORK = ["pretrained.network=test_resnet", "pretrained.file=test_resnet.safetensors", "pretrained.size=32"]
TUNED = ["network.name=test_resnet", "network.file=test_resnet.safetensors", "network.size=32"]
SMALL = {
    "recognizer": [*CHIPS, "recognizer.cell=9", "reject_rate=0.1"],
    "pretrained": [*CHIPS, *VIEWS, *NETWORK],
    "finetune": [*CHIPS, *TUNED, "trainer.min_steps=0", "trainer.max_epochs=3"],
    "aconvnet": [*CHIPS, "trainer.min_steps=0", "trainer.max_epochs=3"],
    "kpca_lda": CHIPS,
    "kpca_nn": [*CHIPS, "estimate_azimuth=false"],
    "best_mlp": ["data.simulate.per_class=4", "data.simulate.scenes=2", "protocol.repeats=1", "protocol.fraction=0.5"],
    "cepstrum_svm": [*CLUTTER, "pfa=0.1"],
    "pca_svm": [*CLUTTER, "steps.pca.n_components=6"],
    "som": [*CHIPS, "steps.crop.size=32", "steps.classifier.som.grid=15"],
    "som_plain": [*CHIPS, "steps.crop.size=32", "steps.classifier.som.grid=8"],
    "binary_svm": [*CHIPS, "steps.crop.size=32"],
    "atr": [
        "prescreener=two_stage",
        "discriminator=best_mlp",
        "classifier=kpca_nn",
        "data.simulate.scenes=10",
    ],
    "two_stage": ["data.simulate.scenes=3"],
    "dense": ["data.simulate.shapes=vehicles", "trainer.max_epochs=60", "detector.widths=[8,16,16,8]"],
    "detector": [
        "data.simulate.scenes=4",
        "trainer.min_steps=150",
        "trainer.max_epochs=1",
        "detector.max_clutter=1500",
    ],
}


def outputs(model, inputs):
    if isinstance(model, sartorch.Pipeline):
        return {"scores": model(inputs["chips"].float(), inputs["azimuth"])}
    if isinstance(model, sartorch.Cascade):
        return model.measure(inputs["scene"].float())._asdict()
    return dict(zip(("boxes", "scores"), model(inputs["scene"].float()), strict=True))


if __name__ == "__main__":
    if not (HERE / "inputs.safetensors").exists():
        chips, scene = simulate_chips(1, size=96, seed=5), simulate_scenes(1, size=384, seed=5).scenes[0].image
        pixels = {"chips": torch.stack(chips.images[::2]), "scene": scene}
        pixels = {name: (60 * values).clamp(0, 255).byte() for name, values in pixels.items()}
        save_file(pixels | {"azimuth": chips.azimuth[::2].clone()}, HERE / "inputs.safetensors")
    for name, words in SMALL.items():
        if not (path := HERE / f"{name}.safetensors").exists():
            # Beside the weights, so that the stored settings name no folder.
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(tiny_weights().parent):
                assert main(["train", f"experiment={name}", *words, f"hydra.run.dir={folder}"]) == 0
                shutil.copy(Path(folder) / "model.safetensors", path)
            expected = outputs(sartorch.load(path), load_file(HERE / "inputs.safetensors"))
            save_file(
                {key: value.contiguous().clone() for key, value in expected.items()}, path.with_suffix(".expected")
            )
