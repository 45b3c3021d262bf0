"""Knowing chips by their content: the fingerprints that a model keeps, and the search for copies.

An identical copy is found by a hash of its pixels. An augmented one, which may be brightened, compressed, resized,
mirrored, turned, shifted a little or made noisier, is found by its speckle, which two acquisitions never share. The
limits were chosen on real chips of four sensors. All of this runs on the CPU, so that every device gets one answer.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, interpolate, normalize

from sartorch.core.batches import Samples, plan_batches, take_batch
from sartorch.core.channels import mean_channel
from sartorch.core.checks import as_real
from sartorch.core.runtime.threads import map_on_workers
from sartorch.core.validation import first_of_each

SIDE = 64  #: chips are compared at this size
_LEAST_SIDE = 24  # a smaller chip has too little speckle to tell by
_RINGS = range(4, 28)  # of the spectrum, in cycles a chip
_ANGLES = 96  # on half of a ring
_HASH_BYTES = 8
_SHORTLIST = 8  # of the chips that are most like each one, which are then compared exactly
_LEAST_RING_CORRELATION = 0.25
_LEAST_CORRELATION = 0.6  # vehicles a degree apart in azimuth reach 0.55
_LEAST_AGREEMENT = 0.36  # the correlation of two fingerprints' bits
_MOST_COMPARED = 40_000  # chips with one another; a bound on the time and the memory
_AT_ONCE = 128
_READ_AT_ONCE = 32  # chips, of a data set that may not fit in memory


class Survey(NamedTuple):
    """What ``survey`` finds out about ``N`` chips."""

    fingerprints: Tensor  #: ``[N, bytes]``
    originals: Tensor  #: ``[N]``: the position of the first chip among each one's copies, which may be its own


def survey(chips: Samples, labels: Sequence[Any] | None = None) -> Survey:
    """Take the chips' fingerprints, and find their copies. Augmented ones are sought among chips of the same label."""
    prints = torch.empty(len(chips), fingerprint_bytes(), dtype=torch.uint8, device="cpu")
    originals = torch.arange(len(chips), device="cpu")
    for positions in _of_each_label([None] * len(chips) if labels is None else labels):
        parts = _on_host(chips, positions.tolist())
        hashes, patterns = zip(*map_on_workers(lambda part: (_hashes(part), speckle(part)), parts), strict=True)
        found = survey_speckle(torch.cat(patterns))
        prints[positions] = found.fingerprints
        prints[positions, :_HASH_BYTES] = torch.cat(hashes)
        originals[positions] = positions[found.originals]
    return Survey(prints, merged(originals, _hash_numbers(prints)))


def _of_each_label(labels: Sequence[Any]) -> list[Tensor]:
    """Return the positions of the chips that are compared with one another: those of a label, and not too many."""
    members = defaultdict(list)
    for position, label in enumerate(labels):
        members[label].append(position)
    return [some for alike in members.values() for some in torch.tensor(alike, device="cpu").split(_MOST_COMPARED)]


def survey_speckle(patterns: Tensor) -> Survey:
    """Do ``survey`` for the output of ``speckle``. The fingerprints then have no hash."""
    prints = torch.zeros(len(patterns), fingerprint_bytes(), dtype=torch.uint8, device="cpu")
    originals = torch.arange(len(patterns), device="cpu")
    rough = patterns.flatten(1).any(1).nonzero()[:, 0]
    if len(rough):
        rings = torch.cat(map_on_workers(lambda some: _rings(patterns[some]), rough.split(_READ_AT_ONCE)))
        descriptors = torch.cat(map_on_workers(_descriptors, rings.split(_AT_ONCE)))
        prints[rough] = _packed(descriptors)
        originals[rough] = rough[_originals(patterns[rough], rings, descriptors)]
    return Survey(prints, originals)


def fingerprints(chips: Samples) -> Tensor:
    """Return ``[N, bytes]``: a hash of each chip's pixels, and some hundred bits that describe its speckle.

    No chip can be recovered from them: the bits are signs of magnitudes, after two Fourier transforms lost the phase.
    """
    none = torch.empty(0, fingerprint_bytes(), dtype=torch.uint8, device="cpu")
    return torch.cat([none, *map_on_workers(_fingerprints_of_few, _on_host(chips, list(range(len(chips)))))])


def _fingerprints_of_few(chips: list[Tensor]) -> Tensor:
    prints = speckle_fingerprints(speckle(chips))
    prints[:, :_HASH_BYTES] = _hashes(chips)
    return prints


def speckle_fingerprints(patterns: Tensor) -> Tensor:
    """Return the fingerprints, without a hash, of the output of ``speckle``."""
    return torch.cat([_packed(_descriptors(_rings(part))) for part in patterns.split(_AT_ONCE)])


def hash_fingerprint(digest: bytes) -> Tensor:
    """Return the fingerprint ``[1, bytes]`` of something that is known by a hash alone."""
    return torch.tensor([list(digest[:_HASH_BYTES].ljust(fingerprint_bytes(), b"\0"))], dtype=torch.uint8, device="cpu")


def fingerprint_bytes() -> int:
    """Return the length of a fingerprint."""
    return _HASH_BYTES + math.ceil(int(_telling().sum()) / 8)


def joined(*parts: Any) -> np.ndarray:
    """Return the fingerprints of several sets as a model keeps them: each once, and sorted, which hides their order."""
    none = np.empty((0, fingerprint_bytes()), np.uint8)
    return np.unique(np.concatenate([none, *map(np.asarray, parts)]), axis=0)


def are_among(prints: Tensor, known: np.ndarray) -> Tensor:
    """Tell for each fingerprint whether it is that of a ``known`` chip, or of a close copy of one."""
    if not len(prints) or not len(known):
        return torch.zeros(len(prints), dtype=torch.bool, device="cpu")
    stored = torch.from_numpy(known)
    hashes = _hash_numbers(prints)
    found = torch.isin(hashes, _hash_numbers(stored)) & (hashes != 0)
    for theirs in map(_unpacked, stored.split(_MOST_COMPARED)):
        for rows in (~found).nonzero()[:, 0].split(4 * _AT_ONCE):
            found[rows] = (_unpacked(prints[rows]) @ theirs.T).amax(1) > _LEAST_AGREEMENT
    return found


def originals_by(prints: Tensor, labels: Sequence[Any]) -> Tensor:
    """Return the first of each chip's copies, as ``survey`` does, but going by the fingerprints alone."""
    originals = merged(_hash_numbers(prints))
    for positions in _of_each_label(labels):
        bits = _unpacked(prints[positions])
        for rows in torch.arange(len(positions), device="cpu").split(4 * _AT_ONCE):
            some, others = (bits[rows] @ bits.T > _LEAST_AGREEMENT).nonzero().T
            originals = linked(originals, positions[rows[some]], positions[others])
    return originals


def merged(*partitions: Tensor) -> Tensor:
    """Return each sample's first relative, where samples that share a number in any of the partitions are related."""
    everyone = firsts = torch.arange(len(partitions[0]), device="cpu")
    for each in partitions:
        numbers = each.unique(return_inverse=True)[1]
        leaders = everyone.scatter_reduce(0, numbers, everyone, "amin", include_self=False)[numbers]
        firsts = linked(firsts, everyone, leaders)
    return firsts


def linked(firsts: Tensor, some: Tensor, others: Tensor) -> Tensor:
    """Return each sample's first relative, once each of ``some`` is related to its one of ``others`` too."""
    while not torch.equal(firsts[some], firsts[others]):
        ends = torch.stack([firsts[some], firsts[others]])
        firsts = firsts.scatter_reduce(0, ends.amax(0), ends.amin(0), "amin")
        while not torch.equal(firsts[firsts], firsts):
            firsts = firsts[firsts]
    return firsts


def speckle(chips: Sequence[Tensor]) -> Tensor:
    """Return int8 ``[N, SIDE, SIDE]``: the sign of each pixel's difference from its neighbours, which no gain changes.

    It is all zeros for a chip that is too small or too flat to tell by.
    """
    images = torch.zeros(len(chips), SIDE, SIDE, dtype=torch.float32, device="cpu")
    for indices in plan_batches(chips, lambda _: _AT_ONCE):
        batch = as_real(take_batch(chips, indices)).float()
        if batch.dim() in (3, 4) and min(batch.shape[-2:]) >= _LEAST_SIDE:
            resized = interpolate(mean_channel(batch)[:, None], (SIDE, SIDE), mode="bilinear", antialias=True)
            images[indices] = resized[:, 0]
    details = _details(images).nan_to_num(0.0)
    signs = details.sign() * (details.abs() > 1e-4 * images.abs())
    is_rough = (signs * _window()).square().sum([1, 2]) > SIDE**2 / 8
    return (signs * is_rough[:, None, None]).to(torch.int8)


def _on_host(chips: Samples, positions: list[int]) -> Iterator[list[Tensor]]:
    """Yield the chips at these positions, a few at a time. Those of one shape come from a GPU together."""
    for start in range(0, len(positions), _READ_AT_ONCE):
        some = [chips[position] for position in positions[start : start + _READ_AT_ONCE]]
        for indices in [] if some[0].is_cpu else plan_batches(some, lambda _: _READ_AT_ONCE):
            for index, chip in zip(indices, take_batch(some, indices).cpu(), strict=True):
                some[index] = chip
        yield some


def _hashes(chips: Sequence[Tensor]) -> Tensor:
    """Hash each chip's amplitude as float32, so that the type in which it is held does not count."""
    pixels = (as_real(chip).float().contiguous().numpy() for chip in chips)
    digests = [list(hashlib.sha256(each.data).digest()[:_HASH_BYTES]) for each in pixels]
    return torch.tensor(digests, dtype=torch.uint8, device="cpu")


def _hash_numbers(prints: Tensor) -> Tensor:
    return prints[:, :_HASH_BYTES].flatten().clone().view(torch.int64)


def _packed(descriptors: Tensor) -> Tensor:
    bits = np.packbits((descriptors > 0).numpy(), axis=1)
    return torch.from_numpy(np.pad(bits, [(0, 0), (_HASH_BYTES, 0)]))


def _unpacked(prints: Tensor) -> Tensor:
    """Return the bits as rows of unit length whose products are correlations. A chip without speckle has zeros."""
    bits = torch.from_numpy(np.unpackbits(prints[:, _HASH_BYTES:].numpy(), axis=1)).float()
    return normalize(bits - bits.mean(1, keepdim=True))


def _details(images: Tensor) -> Tensor:
    """Subtract the local mean from ``[N, H, W]``. Pooling is many times as fast with the images as last channels."""
    channels = images[None].contiguous(memory_format=torch.channels_last)
    return images - avg_pool2d(channels, 5, stride=1, padding=2, count_include_pad=False)[0]


@cache
def _window() -> Tensor:
    """Return a round window, which rotation preserves."""
    places = torch.linspace(-1, 1, SIDE, dtype=torch.float32, device="cpu")
    return (4 * (1 - torch.hypot(places[:, None], places))).clamp(0, 1)


@cache
def _telling() -> Tensor:
    """Return which harmonics of each ring tell of the speckle. The lowest tell of the sensor, and the highest fade."""
    harmonics = torch.arange(_ANGLES // 2 + 1, device="cpu")
    return (harmonics >= 3) & (4 * harmonics <= 5 * torch.tensor(_RINGS, device="cpu")[:, None])


def _rings(patterns: Tensor) -> Tensor:
    """Return the circular harmonics ``[N, rings, harmonics]`` of each pattern's Fourier magnitudes.

    A shift leaves them as they are, a rotation turns their phases, and a mirror conjugates them.
    """
    # The transforms are padded, so that they can be sampled finely. Columns beyond the outermost ring are left out.
    columns = torch.fft.rfft(patterns * _window(), 2 * SIDE)[:, :, : 2 * _RINGS.stop].mT
    spectra = torch.fft.fft(columns, 2 * SIDE).flatten(1)
    magnitudes = _magnitudes(spectra.gather(1, _ring_places().expand(len(spectra), -1)))
    return torch.fft.rfft(normalize(magnitudes.view(-1, len(_RINGS), _ANGLES), dim=2))


@cache
def _ring_places() -> Tensor:
    """Return where the rings' points lie in a padded spectrum that is flattened column by column."""
    angles = torch.arange(_ANGLES, device="cpu") * math.pi / _ANGLES
    radii = 2 * torch.tensor(_RINGS, device="cpu")[:, None]
    rows, columns = (radii * angles.cos()).round().long(), (radii * angles.sin()).round().long()
    return (columns * 2 * SIDE + rows % (2 * SIDE)).flatten()


def _magnitudes(values: Tensor) -> Tensor:
    """Return ``abs`` of complex values, which NumPy finds several times as fast as torch."""
    return torch.from_numpy(np.abs(values.numpy()))


def _descriptors(rings: Tensor) -> Tensor:
    """Describe each chip by the detail of its harmonics' magnitudes, which no shift, rotation or mirror changes."""
    return normalize(_details(_magnitudes(rings)[:, :, 2:])[:, _telling()[:, 2:]])


def _originals(patterns: Tensor, rings: Tensor, descriptors: Tensor) -> Tensor:
    """Return the first copy of each pattern. Descriptors give a shortlist, rings the angle, and pixels the proof."""
    originals = torch.arange(len(patterns), device="cpu")
    count = min(_SHORTLIST, len(patterns))
    shortlists = torch.cat([(some @ descriptors.T).topk(count).indices for some in descriptors.split(4 * _AT_ONCE)])
    rings = normalize(torch.view_as_real(rings * _telling()).flatten(1)).view(*rings.shape, 2)
    for nearest in shortlists.T:
        compare = partial(_copies, nearest=nearest, patterns=patterns, rings=torch.view_as_complex(rings))
        # Once one pair has joined two sets of copies, their other pairs need no proof.
        lower, higher = torch.stack([originals, originals[nearest]]).sort(0).values
        is_first_pair = first_of_each(lower * len(patterns) + higher)
        for is_tried in (is_first_pair, ~is_first_pair):
            untried = (is_tried & (originals != originals[nearest])).nonzero()[:, 0]
            if len(untried):
                copies = torch.cat(map_on_workers(compare, untried.split(_AT_ONCE)))
                originals = linked(originals, copies, nearest[copies])
    return originals


def _copies(rows: Tensor, nearest: Tensor, patterns: Tensor, rings: Tensor) -> Tensor:
    """Return the ``rows`` that share their speckle with their ``nearest``, at the angle at which their rings agree."""
    own, theirs = rings.index_select(0, rows), rings.index_select(0, nearest[rows])
    plain_and_mirrored = torch.stack([(own.conj() * theirs).sum(1), (own * theirs).sum(1)], 1)
    steps = 2 * _ANGLES
    agreement, best = (_ANGLES * torch.fft.irfft(plain_and_mirrored, steps)).flatten(1).max(1)
    likely = agreement > _LEAST_RING_CORRELATION
    rows, best = rows[likely], best[likely]
    if not len(rows):
        return rows
    turned = patterns[rows] * _window()
    moved = best.nonzero()[:, 0]
    turned[moved] = _turned(turned[moved], angles=best[moved] * math.pi / steps, mirrored=best[moved] >= steps)
    return rows[_correlate(turned, patterns[nearest[rows]] * _window())]


def _turned(images: Tensor, angles: Tensor, mirrored: Tensor) -> Tensor:
    images = torch.where(mirrored[:, None, None], images.flip(-1), images)
    places = (2 * torch.arange(SIDE, dtype=torch.float32, device="cpu") + 1) / SIDE - 1
    sources = torch.complex(places, places[:, None]) * (1j * angles.float()).exp()[:, None, None]
    return grid_sample(images[:, None], torch.view_as_real(sources), align_corners=False)[:, 0]


def _correlate(images: Tensor, others: Tensor) -> Tensor:
    """Tell whether each pair correlates at some shift, with the image as it is or turned by 180°."""
    spectra, theirs = torch.fft.rfft2(images), torch.fft.rfft2(others)
    least = _LEAST_CORRELATION * images.flatten(1).norm(dim=1) * others.flatten(1).norm(dim=1)
    found = torch.fft.irfft2(spectra.conj() * theirs, (SIDE, SIDE)).amax([1, 2]) > least
    if not found.all():
        left = ~found
        found[left] = torch.fft.irfft2(spectra[left] * theirs[left], (SIDE, SIDE)).amax([1, 2]) > least[left]
    return found
