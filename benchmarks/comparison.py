"""Every chip experiment against the CNN: ``python -m benchmarks.comparison [EXPERIMENT ...] [--copy linear]``."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.harness import data_folder, print_markdown
from benchmarks.runs import kept_or_measured, percent, train
from sartorch.data import read_chips, split
from sartorch.data.protocols.stress import DESCRIPTIONS
from sartorch.experiment.chips import try_model

EXPERIMENTS = (
    "recognizer",
    "aconvnet",
    "kpca_lda",
    "kpca_nn",
    "best_mlp",
    "cepstrum_svm",
    "pca_svm",
    "som",
    "som_plain",
    "binary_svm",
)
PROTOCOLS = {
    "soc": ["protocol=soc", "stress=1000"],
    "45°": ["protocol=eoc_depression", "protocol.depression=45", "protocol.articulated=true"],
    "5 chips": ["protocol=few_shot", "protocol.k=5", "protocol.repeats=1"],
    "20 chips": ["protocol=few_shot", "protocol.k=20", "protocol.repeats=1"],
    "confusers": ["protocol=confusers"],
}


def measure(experiment: str, copy: str, protocol: str) -> dict[str, Any]:
    """One run's metrics. ``serials`` trains as ``soc`` does, so that model is tested on both."""
    root = data_folder() / "mstar" / copy
    metrics = train(f"experiment={experiment}", f"data.root={root}", "stress=0", *PROTOCOLS[protocol])
    if protocol == "soc":
        metrics["serials"] = try_model(metrics["model"], split(read_chips(root), "serials")[0]).metrics["accuracy"]
    return metrics


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=EXPERIMENTS, metavar="EXPERIMENT")
    parser.add_argument("--copy", default="stretched", help="the folder under mstar/")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep each run's metrics here, and reuse them")
    options = parser.parse_args()
    accuracy, stress = [], []
    for experiment in options.experiments:
        runs = {
            f"{experiment} {options.copy} {name}": partial(measure, experiment, options.copy, name)
            for name in PROTOCOLS
        }
        soc, *others, confusers = (kept_or_measured(options.keep, name, run) for name, run in runs.items())
        figures = [percent(soc), percent(soc, "serials"), *map(percent, others), f"{confusers['auroc']:.3f}"]
        accuracy.append([f"`{experiment}`", *figures, f"{soc['fit_seconds']:.1f}", f"{soc['test_seconds']:.1f}"])
        stress.append([f"`{experiment}`", *(percent(soc["stress"], name) for name in DESCRIPTIONS)])
    print_markdown(
        ["", "`soc`", "`serials`", "45°", "5 chips", "20 chips", "`confusers`", "Fit, s", "Test, s"], accuracy
    )
    print_markdown(["", *(name.replace("_", " ") for name in DESCRIPTIONS)], stress)


if __name__ == "__main__":
    main()
