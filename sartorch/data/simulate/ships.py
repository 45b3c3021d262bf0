"""A set of simulated maritime scenes."""

from sartorch.core.checks import check_int
from sartorch.core.runtime.progress import track
from sartorch.data.scenes.sceneset import LabelledScene, SceneSet
from sartorch.data.simulate.limit import require_simulable

_SEED_STEP = 1 << 32  # between the scenes of one seed and the next's


def simulate_ships(
    count: int = 8, *, size: int = 512, seed: int = 0, ships: bool = True, land: bool = True
) -> SceneSet:
    """Scenes of open sea, coasts and ports, as many kinds of radar and product would show them.

    Args:
        count: How many scenes are for training. Half as many more, from 1 to 200, are for testing.
        size: A scene's side in pixels; at least 128. Hulls are from 4 to 400 pixels long, whatever it is.
        seed: Draws everything. A scene does not depend on ``count``.
        ships: Without, the scenes have no targets.
        land: Without, they are all of open sea.

    Returns:
        The scenes, in memory, with a box labelled ``ship`` on each ship. Each box also has the hull's ``outline``.
    """
    from sartorch.data.simulate.maritime.scene import maritime_scene

    check_int("count", count)
    check_int("size", size, 128)
    first_seed = check_int("seed", seed, 0) * _SEED_STEP
    test_count = min(max(1, count // 2), 200)
    require_simulable(count + test_count, size)
    scenes = []
    for index in track(range(count + test_count), "Simulating"):
        split = "train" if index < count else "test"
        image, boxes = maritime_scene(first_seed + index, size, ships=ships, land=land)
        scenes.append(LabelledScene(f"simulated/{split}/sea{index:04d}", boxes, split=split, image=image))
    return SceneSet(scenes, simulated=True)
