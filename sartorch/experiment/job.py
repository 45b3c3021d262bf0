"""One training run."""

import logging
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from sartorch.core.checks import whole
from sartorch.core.devices import resolve_device
from sartorch.core.progress import track
from sartorch.data.protocols import split, usual_protocol
from sartorch.experiment.build import build_pipeline, clutter_options, load_chips, plain
from sartorch.experiment.chips import chip_outcome
from sartorch.experiment.report.summary import SIMULATED
from sartorch.experiment.trial import fit_and_test
from sartorch.io.model_file import serialise

log = logging.getLogger(__name__)


def run_job(config: DictConfig, folder: Path) -> dict[str, Any]:
    """Train and test as ``config`` says, fill ``folder``, and return the metrics."""
    whole("seed", config.seed, 0)
    device = resolve_device(config.device)
    model = build_pipeline(config)
    if config.data.root is None:
        log.info(SIMULATED)
    chips = load_chips(config)
    options = plain(config.protocol)
    protocol = options.pop("name")
    protocol = usual_protocol(chips) if protocol == "auto" else protocol
    splits = split(chips, protocol, seed=config.seed, **options, **clutter_options(config, protocol))
    about = {"experiment": config.name, "protocol": protocol, "seed": config.seed, "simulated": chips.simulated}
    trials = (fit_and_test(model.clone().to(device), each) for each in track(splits, "Training"))
    outcome, first = chip_outcome(trials, about)
    first.model.notes = about | {"options": options, "data": chips.fingerprint(), "n_train": first.metrics["n_train"]}
    outcome.files["model.safetensors"] = serialise(first.model)
    outcome.files["config.yaml"] = OmegaConf.to_yaml(config, resolve=True).encode("utf-8", "replace")
    outcome.publish(folder)
    return outcome.metrics
