import pytest

from sartorch import InputError
from sartorch.data import ChipSet, read_chips, simulate_aircraft, split
from sartorch.data.chipset import Chip


def chip_set(*vehicles):
    return ChipSet(
        [
            Chip(f"{label}{serial}{depression}{azimuth}", label, serial=serial, depression=depression, azimuth=azimuth)
            for label, serial in vehicles
            for depression in (15, 17.09)
            for azimuth in range(0, 360, 20)
        ]
    )


MSTAR = chip_set(("BMP2", "9563"), ("BMP2", "c21"), ("T72", ""), ("D7", "x"), ("SLICY", ""))


def test_soc_is_the_default_for_mstar_and_says_what_is_missing():
    [soc] = split(MSTAR)
    assert soc.train.counts() == soc.test.counts() == {"BMP2": 18, "D7": 18, "T72": 18}
    assert {chip.depression for chip in soc.test} == {15}
    assert "2S1, BRDM2" in soc.notes[0]


def test_sectors():
    [result] = split(MSTAR, "sectors")
    assert {(c.depression, c.azimuth) for c in result.train} == {(15, a) for a in (0, 20, 40, 60, 180, 200, 220, 240)}
    assert {c.azimuth for c in result.test} == {0, 20, 40, 180, 200, 220}


def test_seeded_splits_repeat_and_do_not_overlap():
    chips = chip_set(("a", ""), ("b", ""))
    first, again, other = (split(chips, seed=seed)[0] for seed in (1, 1, 2))
    assert first.test.counts() == {"a": 11, "b": 11}
    assert first.test.chips == again.test.chips != other.test.chips
    assert not set(first.train) & set(first.test)


def test_few_shot():
    splits = split(MSTAR, "few_shot", k=2, repeats=3)
    assert [len(each.train) for each in splits] == [6, 6, 6]
    assert splits[0].train.chips != splits[1].train.chips


@pytest.mark.parametrize(("name", "message"), [("given", "train/"), ("serials", "MSTAR"), ("sox", "sox")])
def test_a_protocol_that_the_data_does_not_allow(name, message):
    with pytest.raises(InputError, match=message):
        split(chip_set(("a", "")), name)


def test_counts_on_mstar(real_data):
    chips = read_chips(real_data / "mstar/linear")
    expected = {"soc": (2747, 2425), "serials": (2747, 778), "sectors": (1119, 944), "confusers": (698, 587)}
    assert {name: (len(s.train), len(s.test)) for name in expected for s in split(chips, name)} == expected
    [steep] = split(chips, "eoc_depression", depression=45)
    assert len(steep.test) == 3 * 303
    assert len(split(chips, "eoc_depression", depression=45, articulated=True)[0].test) == 1148
    assert "T72 A64" in steep.notes[0]


def test_few_aspects_on_the_aircraft_with_noise():
    chips = simulate_aircraft()
    [clean] = split(chips, "few_aspects")
    [noisy] = split(chips, "few_aspects", snr=18)
    assert {chip.azimuth for chip in clean.train} == {340, 0, 20}
    assert (len(clean.train), len(clean.test)) == (15, 290)
    assert noisy.train.chips == clean.train.chips

    def corner_power(chips):
        return sum(image[:8, :8].square().mean() for image in chips.images)

    added = 10 * (corner_power(noisy.test) / corner_power(clean.test)).log10()
    assert added == pytest.approx(40 - 18, abs=1)  # the simulator's own noise is 40 dB down
