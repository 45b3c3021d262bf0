"""Released names that others have replaced. Programs, saved configurations and model files still use them.

Each package offers its own from here, and imports this module only when one is asked for.
"""

from collections.abc import Sequence

from torch import Tensor, nn

from sartorch.classify import Augmentation, Member, StackingEnsemble, TestTimeAugmentation
from sartorch.core import Step
from sartorch.data import ChipSet, SceneSet
from sartorch.data.chips.chipset import Chip
from sartorch.data.scenes.sceneset import LabelledScene
from sartorch.features import HOG
from sartorch.nn import objective, trainer

# In sartorch.features.
GradientHistograms = HOG

# In sartorch.classify.
ExtraViews = Augmentation
ShiftSearch = TestTimeAugmentation
Trainer = trainer.Trainer
View = Member


class Committee(StackingEnsemble):
    """``StackingEnsemble``, with ``members`` called ``views`` and ``early_exit`` called ``scout``."""

    __jit_unused_properties__ = ["views", "scout", "scouting"]
    _former_names = {"views": "members", "scouting": "exit_terms"}

    def __init__(
        self,
        views: Sequence[Step],
        evidence: float | None = 2.5,
        max_validated: int = 3000,
        scout: str | None = None,
        gated: bool = False,
    ) -> None:
        super().__init__(views, evidence, max_validated, scout, gated)

    @property
    def views(self) -> nn.ModuleList:
        return self.members

    @property
    def scout(self) -> str | None:
        return self.early_exit

    @property
    def scouting(self) -> Tensor:
        return self.exit_terms


#: The modules that alone offered a class which public functions take.
MODULES = {
    "sartorch.classify.objective": {
        "Objective": objective.Objective,
        "Share": objective.Share,
        "Validation": objective.Validation,
    },
    "sartorch.data.chipset": {"Chip": Chip, "ChipSet": ChipSet},
    "sartorch.data.sceneset": {"Scene": LabelledScene, "SceneSet": SceneSet},
}
