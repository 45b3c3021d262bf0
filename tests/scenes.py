"""Small scenes and products with ships planted in them."""

import zipfile

import numpy as np
import pytest

from tests.helpers import write_tiff

UTM = {"crs": "EPSG:32631", "transform": (10, 0, 500_000, 0, -10, 5_700_000)}
SHIPS = [(130, 40), (170, 110), (230, 190)]
BUILDINGS = [(30, 50), (50, 150)]
SHAPE = (240, 280)
LAND_COLUMNS = 90


def utm_moved(east):
    """``UTM``, for a scene that lies so many metres further east."""
    return UTM | {"transform": (10, 0, 500_000 + east, 0, -10, 5_700_000)}


def sea(ships=SHIPS, level=0.01, ship=1.0, shape=SHAPE, seed=0):
    """The power of a sea of 4.4 looks, with ships of 4 × 10 pixels."""
    power = np.random.default_rng(seed).gamma(4.4, level / 4.4, shape)
    for x, y in ships:
        power[y - 5 : y + 5, x - 2 : x + 2] = ship
    return power.astype(np.float32)


def counts(power):
    return (600 * np.sqrt(power)).astype(np.uint16)


def coast():
    """Counts of the ships, and of land with buildings in the first columns."""
    power = sea()
    power[:, :LAND_COLUMNS] = sea(BUILDINGS, 0.05, 20, seed=1)[:, :LAND_COLUMNS]
    return counts(power)


def centres(found):
    """Return the x and y of a frame's targets, or of a table's rows, from left to right."""
    rows = found[["x", "y"]].to_dict("records") if hasattr(found, "columns") else found
    return sorted((float(row["x"]), float(row["y"])) for row in rows)


def write_bands(path, bands, **profile):
    """A TIFF of a dict of named bands."""
    rasterio = pytest.importorskip("rasterio")
    write_tiff(path, np.stack(list(bands.values())), **profile)
    with rasterio.open(path, "r+") as file:
        file.descriptions = tuple(bands)
    return path


def tags(**values):
    return "".join(f"<{name}>{value}</{name}>" for name, value in values.items())


def place_of(x, y, west=3.0):
    """Where ``write_safe`` puts a position in its image."""
    return (west + (x - 0.5) / 7000 + 180) % 360 - 180, 51 - (y - 0.5) / 11000


def annotation(shape, west=3.0, hill=0.0):
    """With ghosts 60 lines away in the left half of the image, and 80 in the right."""
    height, width = shape
    points = []
    for line in (0, height // 2, height - 1):
        for pixel in (0, width // 2, width - 1):
            lon, lat = place_of(pixel + 0.5, line + 0.5, west)
            place = tags(line=line, pixel=pixel, longitude=lon, latitude=lat, height=hill)
            points.append(tags(geolocationGridPoint=place + tags(slantRangeTime=0.0055, incidenceAngle=45)))
    swaths = {"IW1": (1200, 0), "IW2": (1600, width // 2)}
    image = tags(numberOfLines=height, numberOfSamples=width, azimuthTimeInterval=0.01)
    return tags(
        product=tags(
            adsHeader=tags(startTime="2021-12-23T05:11:22.594441"),
            generalAnnotation=tags(productInformation=tags(projection="Ground Range"))
            + "".join(tags(downlinkInformation=tags(swath=name, prf=prf)) for name, (prf, _) in swaths.items())
            + tags(azimuthFmRateList=tags(azimuthFmRate=tags(t0=0.005, azimuthFmRatePolynomial="-2200 400000 0"))),
            imageAnnotation=tags(imageInformation=image + tags(rangePixelSpacing=10, azimuthPixelSpacing=10)),
            geolocationGrid="".join(points),
            swathMerging="".join(
                tags(swathMerge=tags(swath=name, swathBoundsList=tags(swathBounds=tags(firstRangeSample=first))))
                for name, (_, first) in swaths.items()
            ),
        )
    )


def calibration_factors(shape):
    lines, pixels = np.indices(shape)
    return 600 - pixels / 4 + lines / 10


def calibration(shape):
    height, width = shape
    factors = calibration_factors(shape)
    pixels = [0, 40, width - 1]
    vectors = [
        tags(line=line, pixel=" ".join(map(str, pixels)), sigmaNought=" ".join(map(str, factors[line, pixels])))
        for line in (0, 100, height - 1)
    ]
    return tags(calibration="".join(tags(calibrationVector=vector) for vector in vectors))


def write_safe(root, images, kind="grd", **geometry):
    """A product of counts by polarisation."""
    (root / "annotation/calibration").mkdir(parents=True)
    (root / "measurement").mkdir()
    (root / "preview").mkdir()
    write_tiff(root / "preview/logo.tif", counts(sea()))
    listed = "".join(tags(transmitterReceiverPolarisation=name) for name in images)
    (root / "manifest.safe").write_text(
        tags(XFDU=tags(instrumentMode=tags(mode="IW"), productType=kind.upper()) + listed)
    )
    for name, image in images.items():
        stem = f"s1a-iw-{kind}-{name.lower()}-001"
        write_tiff(root / f"measurement/{stem}.tiff", image)
        (root / f"annotation/{stem}.xml").write_text(annotation(image.shape, **geometry))
        (root / f"annotation/calibration/calibration-{stem}.xml").write_text(calibration(image.shape))
    return root


def zipped(folder, compression=zipfile.ZIP_DEFLATED):
    path = folder.with_suffix(".zip")
    with zipfile.ZipFile(path, "w", compression) as archive:
        for file in folder.rglob("*"):
            archive.write(file, file.relative_to(folder.parent))
    return path
