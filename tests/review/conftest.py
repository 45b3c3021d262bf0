import pytest

from sartorch.data import simulate_chips
from tests.helpers import write_png


@pytest.fixture(scope="session")
def few_chips():
    """Eight simulated chips of each of three classes."""
    return list(simulate_chips(4, size=64).where(lambda chip: chip.label in ("tank", "truck", "dozer")))


@pytest.fixture
def pool(few_chips, tmp_path):
    """A flat folder of 00.png to 23.png, with no label."""
    for number, chip in enumerate(few_chips):
        write_png(tmp_path / f"my pool, [é]/{number:02}.png", (chip.image * 80).clamp(0, 255))
    return tmp_path / "my pool, [é]"
