"""Dividing scenes into training and test."""

from sartorch.core.runtime.devices import permutation
from sartorch.data.protocols.sampling import split_size
from sartorch.data.scenes.sceneset import SceneSet
from sartorch.errors import InputError


def carries_split(scenes: SceneSet) -> bool:
    """Whether the scenes come divided into training and test."""
    return {scene.split for scene in scenes} >= {"train", "test"}


def split_scenes(
    scenes: SceneSet, seed: int, test_fraction: float = 0.3, anew: bool = False
) -> tuple[SceneSet, SceneSet]:
    """The split that the scenes carry or, without one or ``anew``, a seeded one. No scene is on both sides."""
    if carries_split(scenes) and not anew:
        return scenes.where(lambda scene: scene.split == "train"), scenes.where(lambda scene: scene.split == "test")
    if len(scenes) < 2:
        raise InputError("Training and testing need different scenes, and there is only one. Add a scene.")
    count = split_size(test_fraction, len(scenes))
    drawn = permutation(len(scenes), seed)[:count].tolist()
    test = {scenes.scenes[index] for index in drawn}
    return scenes.where(lambda scene: scene not in test), scenes.where(lambda scene: scene in test)
