"""The default chip model.

A model file holds a ``Recognizer``'s arguments, and not the steps that this module makes of them. So each step's
settings are spelt out here, and a change to one needs a migration of stored models.
"""

import os
from collections.abc import Sequence
from typing import Any, Self

from sartorch.classify.ensemble.augmentation import Augmentation, Degradation, TestTimeAugmentation
from sartorch.classify.ensemble.member import Member
from sartorch.classify.ensemble.stacking import StackingEnsemble
from sartorch.classify.kernel_ridge import KernelRidge
from sartorch.classify.transduction.training import learn_from_unlabelled
from sartorch.classify.wrappers import Calibrated
from sartorch.core.batches import Samples
from sartorch.core.checks import MAX_SIDE, check_float, check_int, check_size
from sartorch.core.component import arguments_of
from sartorch.core.copies import Survey
from sartorch.core.pipeline import Pipeline
from sartorch.core.step import Step
from sartorch.core.streams import Stream
from sartorch.errors import InputError
from sartorch.features import HOG, Pretrained, Standardize, TextureStatistics
from sartorch.preprocess import (
    CenterCrop,
    CenterOnTarget,
    FrameTarget,
    GaussianSmooth,
    Power,
    QuantileStretch,
    RemoveBackground,
    RemoveMean,
    Resize,
    TurnLevel,
    UnitNorm,
    WorkingSize,
)


class Recognizer(Pipeline):
    """The default chip model: a calibrated stacking ensemble, for any kind of target, with no azimuth and at any gain.

    It is a ``Pipeline`` of ``WorkingSize`` and ``Calibrated(StackingEnsemble(members))``, and its scores are
    probabilities. Lengths are in the pixels that ``WorkingSize`` gives.

    ``fit`` also learns from chips without a label, by label propagation, where the given labels show that this helps.
    Their label is empty or None or, among numbered classes, -1.

    Args:
        members: Names of built-in members, and classifiers of your own; wrap one in ``Member`` to name it. Besides
            the default six there is ``template``, which compares blurred pixels and so needs well-centred chips.
        without: The name of a member to leave out, or several.
        network: The name in timm of a frozen backbone, such as ``resnet18.a1_in1k``. It adds the member ``network``.
        network_file: Its weights on disk. Without it they come from the Hugging Face hub.
        network_size: The side of its input.
        side: The largest working side, which a larger ``crop`` raises. None works on the chips' own pixels.
        zoom: The factor, up to 1, by which chips are shrunk. None chooses it from the training targets.
        evidence: Members that see the whole chip count only if they cut the held-out errors by this many standard
            errors. None treats them like the others.
        max_validated: With more chips, the members are weighted on about this many, and then fitted on all.
        early_exit: The member that answers alone where it is confident, to save time. None runs all on every chip.
        gated: Weigh the members a second time for faint chips. Only then does ``plain`` count.
        depression: The training chips' depression angle, in degrees.
        angles: The steeper depression angles that ``vehicle`` also learns.
        other_angles: Those that ``target`` and ``level`` learn.
        mirror_below: With fewer chips a class, those three members learn mirror images too.
        turns: With very few, ``vehicle`` and ``target`` also learn each chip rotated either way by these degrees.
        sure_lead: Those two try a chip again at small shifts, unless its top-2 margin is this wide. None tries all.
        shift: By how many pixels ``vehicle`` shifts it.
        crop: The side of the chip's middle in which ``vehicle`` seeks its target, or ``(height, width)``.
        window: That of the window which it cuts around the target and its shadow.
        area: The pixels that every vehicle fills; the level that so many reach is the target's.
        parts: The share of the chips that ``vehicle`` also learns with an end of the target hidden or added.
        cell: The spacing of its HOG cells.
        alpha: Its ridge penalty. None chooses it by leave-one-out cross-validation.
        gamma: Its kernel's inverse width. None chooses it likewise.
        other_alpha: As ``alpha``, for the other built-in members.
        other_gamma: As ``gamma``, for the other built-in members.
        rank: Each member keeps a training sample as this many bytes, if there are over twice as many samples. None
            keeps them whole.
        weigh_channels: Choose a weight for each of the chips' channels. False weighs them alike.
        keep_gain: Let ``texture`` use the chips' absolute level. That helps only if all are calibrated alike.
        reject_rate: ``predict`` answers ``unknown`` for chips as doubtful as this share of the held-out ones.
        seed: For the added clutter, the compression and the held-out chips.

    >>> [member.name for member in Recognizer(without=["level", "plain"])[-1].classifier]
    ['vehicle', 'target', 'edges', 'texture']
    """

    def __init__(
        self,
        members: Sequence[str | Step] = ("vehicle", "target", "level", "plain", "edges", "texture"),
        *,
        without: str | Sequence[str] = (),
        network: str | None = None,
        network_file: str | os.PathLike[str] | None = None,
        network_size: int = 128,
        side: int | None = 128,
        zoom: float | None = None,
        evidence: float | None = 2.5,
        max_validated: int = 3000,
        early_exit: str | None = "target",
        gated: bool = True,
        depression: float = 17.0,
        angles: Sequence[float] = (30.0,),
        other_angles: Sequence[float] = (30.0,),
        mirror_below: int = 150,
        turns: Sequence[float] = (8.0, 16.0, 24.0),
        sure_lead: float | None = 0.5,
        shift: int = 2,
        crop: int | Sequence[int] = 128,
        window: int | Sequence[int] = 72,
        area: int = 150,
        parts: float = 0.5,
        cell: int = 5,
        alpha: float | None = None,
        gamma: float | None = None,
        other_alpha: float | None = None,
        other_gamma: float | None = None,
        rank: int | None = 400,
        weigh_channels: bool = True,
        keep_gain: bool = False,
        reject_rate: float = 0.0,
        seed: int = 0,
    ) -> None:
        self.members = [Member(each) if _is_bare(each) else each for each in _listed(members)]
        self.without = [str(name) for name in _listed(without)]
        self.network = None if network is None else str(network)
        self.network_file = None if network_file is None else str(network_file)
        self.network_size = check_int("network_size", network_size, 16, most=1024)
        self.side = None if side is None else check_int("side", side, most=MAX_SIDE)
        self.zoom = None if zoom is None else check_float("zoom", zoom, 0, 1, "(]")
        self.evidence = None if evidence is None else check_float("evidence", evidence, ends="[)")
        self.max_validated = check_int("max_validated", max_validated)
        self.early_exit = None if early_exit is None else str(early_exit)
        self.gated = bool(gated)
        self.depression = check_float("depression", depression, 0, 90)
        self.angles = [check_float("angles", angle, 0, 90) for angle in _listed(angles)]
        self.other_angles = [check_float("other_angles", angle, 0, 90) for angle in _listed(other_angles)]
        self.mirror_below = check_int("mirror_below", mirror_below, 0)
        self.turns = [check_float("turns", angle, 0, 180) for angle in _listed(turns)]
        self.sure_lead = None if sure_lead is None else check_float("sure_lead", sure_lead)
        self.shift = check_int("shift", shift, 0, most=MAX_SIDE)
        self.crop = check_size("crop", crop)
        self.window = check_size("window", window)
        self.area = check_int("area", area, 4)
        self.parts = check_float("parts", parts, 0, 1, "[]")
        self.cell = check_int("cell", cell)
        self.alpha = None if alpha is None else check_float("alpha", alpha)
        self.gamma = None if gamma is None else check_float("gamma", gamma)
        self.other_alpha = None if other_alpha is None else check_float("other_alpha", other_alpha)
        self.other_gamma = None if other_gamma is None else check_float("other_gamma", other_gamma)
        self.rank = None if rank is None else check_int("rank", rank)
        self.weigh_channels = bool(weigh_channels)
        self.keep_gain = bool(keep_gain)
        self.reject_rate = check_float("reject_rate", reject_rate, 0, 1, "[)")
        self.seed = check_int("seed", seed, 0)
        if self.network is None and self.network_file is not None:
            raise InputError("network_file holds the weights of a network. Give its name too, as network.")
        if self.side is None and self.zoom is not None:
            raise InputError("With no side the chips are not resized. Give a side, or leave zoom unset.")

        ensemble = StackingEnsemble(_members(self), self.evidence, self.max_validated, self.early_exit, self.gated)
        sizing = [] if self.side is None else [WorkingSize(self.side, self.crop, self.zoom, close_cut=False)]
        super().__init__(*sizing, Calibrated(ensemble, self.reject_rate, validation_fraction=0.2, seed=self.seed))

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments, by name."""
        return arguments_of(self)

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """Return an unfitted recogniser with these arguments."""
        return cls(**settings)

    def _fit_stream(self, stream: Stream) -> None:
        self._fit_gathered(stream)  # the members and label propagation compare every chip with all the others

    def _fit_chips(
        self, chips: Samples, labels: list[Any] | None, azimuth: Any, groups: Any, surveyed: Survey | None = None
    ) -> None:
        if labels is not None and _marks_unlabelled(labels):
            labels = [None if label == -1 else label for label in labels]
        self._fit_labelled(chips, labels, azimuth, groups, surveyed)
        if labels is not None and None in labels:
            learn_from_unlabelled(self, chips, labels, azimuth, groups)


def _listed(value: Any) -> list[Any]:
    """Return a list in which one value stands for itself and None for nothing, as a sweep gives them."""
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def _marks_unlabelled(labels: list[Any]) -> bool:
    """Tell whether -1 stands for no label, as in scikit-learn. Beside one class or negative ones, it is a class."""
    others = set(labels) - {None, -1}
    return -1 in labels and len(others) > 1 and all(isinstance(label, str) or label >= 0 for label in others)


def _is_bare(member: object) -> bool:
    return isinstance(member, Step) and not isinstance(member, Member)


def _members(model: Recognizer) -> list[Member]:
    """Return the ensemble's members. A user's own is not copied, so that the arguments describe what is fitted."""
    members = []
    for each in model.members:
        if not isinstance(each, Member) and not (isinstance(each, str) and each in _BUILT_IN):
            raise InputError(f"There is no member {each!r}. Give a classifier, or one of {', '.join(_BUILT_IN)}.")
        members.append(each if isinstance(each, Member) else _BUILT_IN[each](model))
    if model.network is not None:
        members.append(_network(model, model.network))
    known = dict.fromkeys([*_BUILT_IN, "network", *(member.name for member in members if member.name)])
    for name in [*model.without, *_listed(model.early_exit)]:
        if name not in known:
            raise InputError(f"There is no member {name!r}. Choose from {', '.join(known)}.")
    return [member for member in members if member.name not in model.without]


def _vehicle(model: Recognizer) -> Member:
    """Return the member that sees the target with its shadow, cut out of the ground."""
    ridge = _ridge(model, model.alpha, model.gamma)
    features = Pipeline(HOG(12, sigma=1.2, cell=model.cell), UnitNorm(), ridge)
    augmented = Augmentation(features, model.depression, model.angles, model.mirror_below, model.turns, model.parts)
    steps = Pipeline(
        CenterCrop(model.crop),
        CenterOnTarget(model.window, reach=24, toward_shadow=14),
        RemoveBackground(threshold=0.25, shadow=0.5, area=model.area),
        TestTimeAugmentation(augmented, model.shift, model.sure_lead),
    )
    return Member(steps, "vehicle")


def _target(model: Recognizer) -> Member:
    """Return the member that sees the target under a round window, less the ground's level."""
    features = Pipeline(HOG(12, sigma=1.4, cell=4), UnitNorm(), _other_ridge(model))
    augmented = Augmentation(features, model.depression, model.other_angles, model.mirror_below, model.turns, parts=0)
    shifted = TestTimeAugmentation(augmented, shift=2, sure_lead=model.sure_lead)
    return Member(Pipeline(FrameTarget(48, span=1.25, even_ground=True), shifted), "target")


def _level(model: Recognizer) -> Member:
    """Return the member that sees the target rotated to lie horizontal."""
    features = Pipeline(TurnLevel(), HOG(12, sigma=1.4, cell=7), UnitNorm(), _other_ridge(model))
    augmented = Augmentation(features, model.depression, model.other_angles, model.mirror_below, turns=[], parts=0)
    return Member(Pipeline(FrameTarget(64, span=1.25, even_ground=False), augmented), "level")


def _plain(model: Recognizer) -> Member:
    """Return the member for faint targets, which sees the brightest pixels and seeks no outline."""
    stretch = QuantileStretch(low=0.8, high=0.97, sigma=1.2)
    features = Pipeline(CenterCrop(64), stretch, HOG(12, sigma=1.0, cell=5), UnitNorm(), _other_ridge(model))
    return Member(Pipeline(CenterCrop(96), Degradation(features, model.seed)), "plain", faint_only=True)


def _edges(model: Recognizer) -> Member:
    """Return the member that sees the gradients of the whole chip."""
    steps = Pipeline(Resize(64), UnitNorm(), Power(0.5), HOG(12, sigma=1.2, cell=8), UnitNorm(), _other_ridge(model))
    return Member(steps, "edges", whole_chip=True)


def _texture(model: Recognizer) -> Member:
    """Return the member that sees the texture of the whole chip."""
    statistics = TextureStatistics(scales=4, directions=4, keep_gain=model.keep_gain)
    return Member(Pipeline(statistics, Standardize(), _other_ridge(model)), "texture", whole_chip=True)


def _template(model: Recognizer) -> Member:
    """Return the member that compares blurred pixels as they are, which suits the centred chips of a cascade."""
    augmented = Augmentation(_other_ridge(model), angles=[], mirror_below=150, turns=[8, 16, 24], parts=0)
    steps = Pipeline(CenterCrop(96), GaussianSmooth(2.0), Resize(48), RemoveMean(), UnitNorm(), augmented)
    return Member(steps, "template")


def _network(model: Recognizer, name: str) -> Member:
    """Return the member that sees a frozen backbone's features of the whole chip."""
    features = Pretrained(name, model.network_file, model.network_size)
    return Member(Pipeline(features, Standardize(), _other_ridge(model)), "network", whole_chip=True)


def _ridge(model: Recognizer, alpha: float | None, gamma: float | None) -> KernelRidge:
    return KernelRidge(
        alpha, gamma, seed=model.seed, closeness=True, rank=model.rank, weigh_channels=model.weigh_channels
    )


def _other_ridge(model: Recognizer) -> KernelRidge:
    return _ridge(model, model.other_alpha, model.other_gamma)


_BUILT_IN = {
    "vehicle": _vehicle,
    "target": _target,
    "level": _level,
    "plain": _plain,
    "edges": _edges,
    "texture": _texture,
    "template": _template,
}
