"""The Lightning side of ``Trainer``."""

import copy
import hashlib
import logging
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torchmetrics.aggregation import MeanMetric

from sartorch.classify.layers import Dropout, Layer
from sartorch.classify.training import Augment, Trainer
from sartorch.core import distributed
from sartorch.core.devices import generator, permutation
from sartorch.core.progress import track
from sartorch.core.validation import rank_in_class
from sartorch.errors import InputError

log = logging.getLogger(__name__)


class _Task(lightning.LightningModule):
    """Holds the data on the device and cuts batches itself.

    A batch and its augmentation depend on the seed, the epoch and the step alone. So a run that was resumed, or shared
    among processes, gives the weights of one that was not.
    """

    history: Tensor
    best: Tensor

    def __init__(
        self, plan: Trainer, network: nn.Module, x: Tensor, y: Tensor, seed: int, augment: Augment | None
    ) -> None:
        super().__init__()
        self.plan, self.network, self.seed, self.augment = plan.settings(), network, seed, augment
        order = permutation(len(x), seed, x.device)
        held = rank_in_class(y[order]) < (plan.validation_fraction * y.bincount()).long()[y[order]]
        self.data = {"x": x, "y": y, "train": order[~held], "validation": order[held]}
        self.steps = {part: math.ceil(len(self.data[part]) / plan.batch_size) for part in ("train", "validation")}
        self.dropouts = [layer for layer in network.modules() if isinstance(layer, Dropout)]
        self.epochs = max(plan.max_epochs, math.ceil(plan.min_steps / self.steps["train"]))
        self.means: Any = nn.ModuleList(MeanMetric(nan_strategy="disable") for _ in range(3))
        self.register_buffer("history", x.new_full((self.epochs, 3), torch.nan))
        self.register_buffer("best", nn.utils.parameters_to_vector(network.parameters()).detach())

    def on_fit_start(self) -> None:
        self.data = {name: values.to(self.device) for name, values in self.data.items()}

    def on_train_start(self) -> None:
        losses = self.history[: self.current_epoch, 1]
        if self.steps["validation"] and len(losses) and len(losses) - 1 - int(losses.argmin()) >= self.plan["patience"]:
            self.trainer.should_stop = True  # the checkpoint is of a run that had stopped early

    def on_train_epoch_start(self) -> None:
        members = self.data["train"]
        self.order = members[permutation(len(members), hash((self.seed, self.current_epoch)) % 2**63, self.device)]

    def training_step(self, step: int) -> Tensor:
        rng = generator(hash((self.seed, self.current_epoch, step)) % 2**63)
        x, y = self._batch(self.order.tensor_split(self.steps["train"])[step], rng)
        for dropout in self.dropouts:
            dropout.rng = rng
        mine = slice(self.global_rank, None, self.trainer.world_size)
        loss = cross_entropy(self.network(x[mine]), y[mine], reduction="sum") * (self.trainer.world_size / len(x))
        self.means[0].update(loss.detach())
        return loss

    def validation_step(self, step: int) -> None:
        x, y = self._batch(self.data["validation"].tensor_split(self.steps["validation"])[step], None)
        logits = self.network(x)
        self.means[1].update(cross_entropy(logits, y), len(x))
        self.means[2].update((logits.argmax(1) == y).float().mean(), len(x))

    def on_train_epoch_end(self) -> None:
        row = self.history[self.current_epoch]
        for column, mean in enumerate(self.means[: 3 if self.steps["validation"] else 1]):
            row[column] = mean.compute()
            mean.reset()
        if self.steps["validation"]:
            self.log("validation_loss", row[1].clone())
        if not self.steps["validation"] or row[1] <= self.history[: self.current_epoch + 1, 1].min():
            self.best.copy_(nn.utils.parameters_to_vector(self.network.parameters()).detach())

    def configure_optimizers(self) -> Any:
        rate, decay = self.plan["learning_rate"], self.plan["weight_decay"]
        optimizer = torch.optim.AdamW(self.network.parameters(), rate, weight_decay=decay, fused=True)
        last = self.epochs * self.steps["train"]
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, (step + 1) / (0.03 * last)) * (1 + math.cos(math.pi * step / last)) / 2
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def _batch(self, members: Tensor, rng: torch.Generator | None) -> tuple[Tensor, Tensor]:
        x = self.data["x"][members]
        return (x if self.augment is None else self.augment(x, rng)), self.data["y"][members]


class _Epochs(Callback):
    """Advances the command's progress bar."""

    def on_train_start(self, trainer: lightning.Trainer, task: lightning.LightningModule) -> None:
        self.bar = track(range(trainer.current_epoch, trainer.max_epochs or 0), "Epochs")

    def on_train_epoch_start(self, trainer: lightning.Trainer, task: lightning.LightningModule) -> None:
        next(self.bar, None)

    def on_train_end(self, trainer: lightning.Trainer, task: lightning.LightningModule) -> None:
        del self.bar


def train(plan: Trainer, network: nn.Module, x: Tensor, y: Tensor, seed: int, augment: Augment | None) -> Tensor:
    """See ``Trainer.fit``."""
    with _surroundings():
        task = _Task(plan, _trainable(network), x, y, seed, augment)
        callbacks: list[Callback] = [_Epochs()]
        if task.steps["validation"]:
            callbacks.append(EarlyStopping("validation_loss", patience=plan.patience, check_on_train_epoch_end=True))
        resume = None
        if plan.checkpoints is not None:
            last = Path(plan.checkpoints) / f"{_identity(task)}.ckpt"
            callbacks.append(
                ModelCheckpoint(last.parent, last.stem, save_on_train_epoch_end=True, enable_version_counter=False)
            )
            if last.exists():
                log.info("Resuming from %s.", resume := last)
        trainer = lightning.Trainer(
            **_placement(plan, x.device),
            precision="64-true" if x.dtype == torch.float64 else "32-true",
            max_epochs=task.epochs,
            callbacks=callbacks,
            enable_checkpointing=plan.checkpoints is not None,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        )
        steps = [list(range(task.steps[part])) or None for part in ("train", "validation")]
        trainer.fit(task, steps[0], steps[1], ckpt_path=resume)
    history = task.history[task.history[:, 0].isfinite()].to(x.device)
    if len(history) == 0 or not bool(task.best.isfinite().all()):
        raise InputError("Training diverged. Lower trainer.learning_rate, or scale the network's input.")
    nn.utils.vector_to_parameters(task.best, task.network.parameters())
    network.load_state_dict(task.network.state_dict())
    return history


def _trainable(network: nn.Module) -> nn.Module:
    """A copy in which the layers' buffers are parameters."""
    network = copy.deepcopy(network).train()
    for layer in network.modules():
        if isinstance(layer, Layer):
            layer.weight, layer.bias = nn.Parameter(layer.weight), nn.Parameter(layer.bias)
    return network


def _placement(plan: Trainer, device: torch.device) -> dict[str, Any]:
    accelerator: dict[str, Any] = {"accelerator": device.type}
    if (processes := distributed.place()[1]) > 1:
        local = int(os.environ.get("LOCAL_WORLD_SIZE", processes))
        strategy = DDPStrategy(cluster_environment=TorchElasticEnvironment(), broadcast_buffers=False)
        return accelerator | {"strategy": strategy, "devices": local, "num_nodes": processes // local}
    # Naming the environment keeps Lightning from taking over a SLURM job that a sweep started.
    accelerator["plugins"] = [LightningEnvironment()]
    if plan.devices == 1:
        return accelerator | {"devices": [device.index or 0] if device.type == "cuda" else 1}
    if device.type == "cuda" and plan.devices > torch.cuda.device_count():
        raise InputError(f"trainer.devices is {plan.devices}, and torch sees {torch.cuda.device_count()} GPUs.")
    # Spawned, because Lightning's default would run sys.argv again: the subcommand, and a whole sweep with it.
    return accelerator | {
        "strategy": DDPStrategy(start_method="spawn", broadcast_buffers=False),
        "devices": plan.devices,
    }


def _identity(task: _Task) -> str:
    """A name for this training alone, so that repeats and sweeps can share a checkpoint folder."""
    settings = {name: value for name, value in task.plan.items() if name not in ("devices", "checkpoints")}
    digest = hashlib.sha256(repr((settings, task.seed, task.network)).encode())
    for values in (task.data["x"], task.data["y"], task.best):
        digest.update(values.cpu().contiguous().numpy().data)
    return digest.hexdigest()[:16]


@contextmanager
def _surroundings() -> Iterator[None]:
    """Gradients on, the CPU as the default device, and none of Lightning's advice."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with on_cpu, torch.enable_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning|torchmetrics")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
