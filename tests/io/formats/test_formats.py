"""The formats that scenes come in, each with its bands and its georeference."""

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.io import netcdf_file

from sartorch import InputError, find_targets
from sartorch.io import open_image, read_image
from tests.helpers import write_png, write_tiff
from tests.scenes import SHAPE, SHIPS, UTM, centres, counts, place_of, sea, tags, write_bands

rasterio = pytest.importorskip("rasterio")
copy_dataset = pytest.importorskip("rasterio.shutil").copy
GroundControlPoint = pytest.importorskip("rasterio.control").GroundControlPoint
RPC = pytest.importorskip("rasterio.rpc").RPC

POWER = sea()
FIELD = (200 * np.sqrt(POWER) * np.exp(2j * np.pi * np.random.default_rng(0).random(SHAPE))).astype(np.complex64)
FIRST_SHIP = 3.0187073, 51.4475839  # its pixel's place in UTM, in degrees


def place(path, x=130, y=40, **options):
    with open_image(path, **options) as image:
        return tuple(np.ravel(image.source.locate(np.array([x], float), np.array([y], float))))


def converted(path, driver, **options):
    source = write_tiff(path.with_name("source.tif"), counts(POWER), **UTM)
    copy_dataset(source, path, driver=driver, **options)
    return path


@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("a.img", "ENVI", {}),
        ("a.nc", "netCDF", {}),
        ("a.nc", "netCDF", {"FORMAT": "NC4"}),
        ("a.vrt", "VRT", {}),
        ("a.png", "PNG", {"WORLDFILE": "YES"}),
    ],
)
def test_every_container_gives_the_same_pixels_and_place(name, driver, options, tmp_path, cli):
    path = converted(tmp_path / name, driver, **options)
    np.testing.assert_array_equal(read_image(path), counts(POWER))
    assert place(path) == pytest.approx(FIRST_SHIP, abs=1e-6)
    assert "240 × 280" in cli("info", path).out


@pytest.mark.parametrize("names", [("i_VV", "q_VV"), ("", ""), ("Real", "Imag"), ("band_1", "band_2")])
def test_two_bands_are_one_complex_image(names, tmp_path):
    path = write_tiff(tmp_path / "a.tif", np.stack([FIELD.real, FIELD.imag]))
    with rasterio.open(path, "r+") as file:
        file.descriptions = names
    np.testing.assert_allclose(read_image(path), np.abs(FIELD), rtol=1e-5)


def test_complex_polarisations_are_picked_by_name(tmp_path):
    bands = {"i_IW1_VH": FIELD.real / 2, "q_IW1_VH": FIELD.imag / 2, "i_IW1_VV": FIELD.real, "q_IW1_VV": FIELD.imag}
    path = write_bands(tmp_path / "a.tif", bands)
    np.testing.assert_allclose(read_image(path, band="VV"), np.abs(FIELD), rtol=1e-5)
    assert set(find_targets(path, "cfar").bands) == {"VH+VV"}


@pytest.mark.parametrize("as_parts", [False, True])
def test_complex_data_is_missing_only_where_both_parts_are_zero(as_parts, tmp_path):
    field = FIELD.round()
    field[5, 5:8] = 3000j, 3000, 0
    stored = (
        {"pixels": np.stack([field.real, field.imag]).astype("i2")}
        if as_parts
        else {"pixels": field, "dtype": "complex_int16"}
    )
    expected = np.where(field == 0, np.nan, np.abs(field))
    np.testing.assert_allclose(read_image(write_tiff(tmp_path / "a.tif", nodata=0, **stored)), expected, rtol=1e-5)


def test_zeros_in_decibels_are_fill_unless_they_are_a_target(tmp_path):
    decibels = 10 * np.log10(POWER)  # the ships have exactly 0 dB
    fill = np.add(*np.indices(SHAPE)) < 120
    fill[150:200, 20:24] = True
    with open_image(write_tiff(tmp_path / "a.tif", np.where(fill, 0, decibels))) as image:
        np.testing.assert_array_equal(image[:, :].isnan(), fill)
        np.testing.assert_array_equal(image[55:160, 21:60].isnan(), fill[55:160, 21:60])
    assert centres(find_targets(tmp_path / "a.tif", "cfar")) == SHIPS


def write_envi(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".img").write_bytes(pixels.astype(">f4").tobytes())
    height, width = pixels.shape
    fields = f"samples = {width}\nlines = {height}\nbands = 1\nheader offset = 0\ndata type = 4\nbyte order = 1"
    path.with_suffix(".hdr").write_text(f"ENVI\n{fields}\ninterleave = bsq\nband names = {{ {path.stem} }}\n")


def band_infos(units):
    no_data = tags(NO_DATA_VALUE_USED="true", NO_DATA_VALUE=0.0)
    return "".join(
        tags(Spectral_Band_Info=tags(BAND_INDEX=index, BAND_NAME=name, PHYSICAL_UNIT=unit) + no_data)
        for index, (name, unit) in enumerate(units.items())
    )


def write_dim(folder, on_map):
    bands = {"incidenceAngle": np.full(SHAPE, 38.0), "Sigma0_VH": sea(SHIPS[2:], seed=1), "Sigma0_VV": sea(SHIPS[:2])}
    bands["Sigma0_VV"][:, :20] = 0
    xml = band_infos(dict(zip(bands, ["deg", "intensity", "intensity"], strict=True)))
    xml += tags(Production=tags(PRODUCT_SCENE_RASTER_START_TIME="23-DEC-2021 05:11:22.594441"))
    for index, (name, pixels) in enumerate(bands.items()):
        write_envi(folder / "a.data" / name, pixels)
        xml += tags(Data_File=f'<DATA_FILE_PATH href="a.data/{name}.hdr"/>' + tags(BAND_INDEX=index))
    if on_map:
        xml += tags(Coordinate_Reference_System=tags(WKT=rasterio.CRS.from_string(UTM["crs"]).to_wkt()))
        xml += tags(Geoposition=tags(IMAGE_TO_MODEL_TRANSFORM="10.0,0.0,0.0,-10.0,500000.0,5700000.0"))
    grids = dict(zip(("longitude", "latitude"), place_of(*np.meshgrid([0.5, 150.5, 300.5], [2, 252])), strict=True))
    for index, (name, degrees) in enumerate(grids.items()):
        write_envi(folder / "a.data/tie_point_grids" / name, degrees)
        link = f'<TIE_POINT_GRID_FILE_PATH href="a.data/tie_point_grids/{name}.hdr"/>'
        xml += tags(Tie_Point_Grid_File=link + tags(TIE_POINT_GRID_INDEX=index))
        steps = tags(OFFSET_X=0.5, OFFSET_Y=2, STEP_X=150, STEP_Y=250)
        xml += tags(Tie_Point_Grid_Info=tags(TIE_POINT_GRID_INDEX=index, TIE_POINT_GRID_NAME=name) + steps)
    (folder / "a.dim").write_text(f'<?xml version="1.0" encoding="ISO-8859-1"?>\n{tags(Dimap_Document=xml)}')
    return folder / "a.dim"


@pytest.mark.parametrize("on_map", [False, True])
def test_snaps_own_format(on_map, tmp_path):
    header = write_dim(tmp_path, on_map)
    for path in (header, tmp_path / "a.data", tmp_path):
        found = find_targets(path, "cfar")
        assert (centres(found), len(found.attrs["scenes"]), found.time[0]) == (SHIPS, 1, "2021-12-23T05:11:22Z")
    one_band = tmp_path / "a.data/Sigma0_VV.img"
    assert place(one_band) == pytest.approx(FIRST_SHIP if on_map else place_of(130, 40), abs=1e-5)
    expected = np.where(np.arange(280) < 20, np.nan, np.sqrt(sea(SHIPS[:2])))
    np.testing.assert_allclose(read_image(one_band), expected, rtol=1e-6)
    one_band.write_bytes(one_band.read_bytes()[:-8])
    with pytest.raises(InputError, match=r"Sigma0_VV.img is truncated"):
        read_image(header)


def test_snaps_geotiff_has_its_names_in_a_tag_of_its_own(tmp_path):
    header = tags(Dimap_Document=band_infos({"Intensity_VH": "intensity"}))
    Image.fromarray(POWER).save(tmp_path / "a.tif", tiffinfo={65000: header})
    np.testing.assert_allclose(read_image(tmp_path / "a.tif", band="VH"), np.sqrt(POWER), rtol=1e-6)


@pytest.mark.parametrize(("stored", "scale"), [(POWER, "power"), (POWER - 0.01, "power"), (10 * np.log10(POWER), "db")])
def test_sigma_nought_is_power_unless_it_is_plainly_decibels(stored, scale, tmp_path):
    with open_image(write_bands(tmp_path / "a.tif", {"Sigma0_VV": stored})) as image:
        assert image.scale == scale


def test_netcdf_in_the_radars_geometry_is_read_as_it_is_stored(tmp_path):
    y, x = np.indices(SHAPE) + 0.5
    lon, lat = place_of(x, y)
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("line", SHAPE[0])
        file.createDimension("sample", SHAPE[1])
        for name, values in {
            "lon": lon,
            "lat": lat,
            "Amplitude_VH": np.sqrt(POWER) / 2,
            "Amplitude_VV": np.sqrt(POWER),
        }.items():
            variable = file.createVariable(name, "d", ("line", "sample"))
            variable[:] = values
            if name in ("lon", "lat"):
                variable.units = {"lon": "degrees_east", "lat": "degrees_north"}[name]
            else:
                variable.coordinates = "lon lat"
    np.testing.assert_allclose(read_image(tmp_path / "a.nc", band="VV"), np.sqrt(POWER), rtol=1e-6)
    assert place(tmp_path / "a.nc") == pytest.approx(place_of(130, 40), abs=1e-6)


@pytest.mark.parametrize(
    "arrays",
    [
        {"s_i": FIELD.real, "s_q": FIELD.imag},
        {"S01/SBI": np.stack([FIELD.real, FIELD.imag], -1), "S01/QLK": np.ones((20, 20))},
        {"science/frequencyA/HH": FIELD},
        {"data": FIELD.view([("real", "f4"), ("imag", "f4")])},
    ],
)
def test_complex_hdf5_in_its_usual_layouts(arrays, tmp_path):
    corners = {"first_near": (1, 1), "first_far": (280, 1), "last_near": (1, 240), "last_far": (280, 240)}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
        for name, (column, row) in corners.items():
            file[f"coord_{name}"] = [column, row, *place_of(column - 0.5, row - 0.5)[::-1]]
    np.testing.assert_allclose(read_image(tmp_path / "a.h5"), np.abs(FIELD), rtol=1e-5)
    assert place(tmp_path / "a.h5") == pytest.approx(place_of(130, 40), abs=1e-7)


def vrt_of(source, band_attributes=""):
    band = f'<VRTRasterBand dataType="UInt16" band="1" {band_attributes}>{source}</VRTRasterBand>'
    return f'<VRTDataset rasterXSize="280" rasterYSize="240">{band}</VRTDataset>'


def simple_source(name):
    return tags(SimpleSource=f'<SourceFilename relativeToVRT="1">{name}</SourceFilename>')


def test_a_vrt_may_hold_vrts_and_raw_files_and_is_not_searched_beside_its_sources(tmp_path):
    converted(tmp_path / "inner.vrt", "VRT")
    (tmp_path / "outer.vrt").write_text(vrt_of(simple_source("inner.vrt")))
    np.testing.assert_array_equal(read_image(tmp_path / "outer.vrt"), counts(POWER))
    assert find_targets(tmp_path, "cfar").attrs["scenes"] == [str(tmp_path / "source.tif")]
    (tmp_path / "pixels").write_bytes(counts(POWER).tobytes())
    (tmp_path / "raw.vrt").write_text(vrt_of(tags(SourceFilename="pixels"), 'subClass="VRTRawRasterBand"'))
    np.testing.assert_array_equal(read_image(tmp_path / "raw.vrt"), counts(POWER))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (vrt_of(simple_source("/vsicurl/https://example.invalid/a.tif")), "only plain local files"),
        (vrt_of(simple_source("https://example.invalid/a.tif").lower()), "only plain local files"),
        (vrt_of(simple_source("service.xml")), "not a TIFF"),
        (vrt_of(simple_source("a.vrt")), "names itself"),
        (vrt_of(simple_source("gone.tif")), "gone.tif, which is not a file"),
        (vrt_of('<SimpleSource SourceFilename="service.xml"/>'), "sourcefilename"),
        (vrt_of(tags(PixelFunctionLanguage="Python"), 'subClass="VRTDerivedRasterBand"'), "pixelfunctionlanguage"),
        ('<VRTDataset subClass="VRTWarpedDataset"/>', "warped"),
    ],
)
def test_a_vrt_that_reaches_further_is_refused_before_gdal_sees_it(content, message, tmp_path, monkeypatch):
    monkeypatch.setattr(rasterio, "open", lambda *_, **__: pytest.fail("GDAL was given the file"))
    (tmp_path / "service.xml").write_text("<GDAL_WMS/>")
    (tmp_path / "a.vrt").write_text(content)
    with pytest.raises(InputError, match=message):
        open_image(tmp_path / "a.vrt")


def test_a_sidecar_that_is_no_tiff_is_refused(tmp_path):
    (tmp_path / "a.tif.msk").write_text("<GDAL_WMS/>")
    (tmp_path / "a.tif").write_bytes(b"II*\0")
    with pytest.raises(InputError, match=r"a.tif.msk"):
        open_image(tmp_path / "a.tif")


def test_world_files_take_their_crs_from_a_prj_or_are_degrees(tmp_path, caplog):
    path = write_png(tmp_path / "a.png", 100 * POWER)
    path.with_suffix(".pgw").write_text("0.001\n0\n0\n-0.001\n10.0005\n49.9995\n")
    assert place(path) == pytest.approx((10.13, 49.96))
    path.with_suffix(".pgw").write_text("10\r\n0\r\n0\r\n-10\r\n500005\r\n5699995\r\n")
    assert open_image(path).source.locate is None
    assert "Add a .prj" in caplog.text
    path.with_suffix(".prj").write_text(rasterio.CRS.from_string(UTM["crs"]).to_wkt(version="WKT1_ESRI"))
    assert place(path) == pytest.approx(FIRST_SHIP, abs=1e-6)


def test_rational_polynomials(tmp_path):
    def term(position, value=1.0):
        return [value * (index == position) for index in range(20)]

    scaling = {
        "long_off": 10,
        "long_scale": 0.014,
        "lat_off": 50,
        "lat_scale": 0.012,
        "height_off": 40,
        "height_scale": 500,
    }
    scaling |= {"samp_off": 139.5, "samp_scale": 140, "line_off": 119.5, "line_scale": 120}
    rpcs = RPC(
        **scaling, samp_num_coeff=term(1), line_num_coeff=term(2, -1), samp_den_coeff=term(0), line_den_coeff=term(0)
    )
    assert place(write_tiff(tmp_path / "a.tif", counts(POWER), rpcs=rpcs)) == pytest.approx((9.999, 50.008), abs=1e-7)


@pytest.mark.parametrize("scatter", [0, 1])
def test_thousands_of_control_points_follow_a_bent_map(scatter, tmp_path):
    def bent(x, y):
        return 179.99 + x / 7000 + 1e-3 * np.sin(y / 40), 51 - y / 11000

    x, y = np.mgrid[0:281:4, 0:241:4].reshape(2, -1) + scatter * np.random.default_rng(0).random((2, 71 * 61))
    lon, lat = bent(x, y)
    points = list(map(GroundControlPoint, y, x, (lon + 180) % 360 - 180, lat))
    lon, lat = place(write_tiff(tmp_path / "a.tif", counts(POWER), gcps=points, crs="EPSG:4326"), 131, 41)
    assert (lon % 360, lat) == pytest.approx(bent(131, 41), abs=3e-6)


def test_nitf_segments_are_one_image(tmp_path):
    second = {"APPEND_SUBDATASET": "YES", "IDLVL": 2, "IALVL": 1, "ILOCROW": 110}
    for rows, options in ((slice(0, 110), {"NUMI": 2}), (slice(110, None), second)):
        part = write_tiff(tmp_path / "part.tif", counts(POWER)[rows])
        copy_dataset(part, tmp_path / "a.ntf", driver="NITF", **options)
    with open_image(tmp_path / "a.ntf") as image:
        np.testing.assert_array_equal(image[100:, 5:], counts(POWER)[100:, 5:])
    assert centres(find_targets(tmp_path / "a.ntf", "cfar")) == SHIPS


@pytest.fixture
def sicd(real_data):
    import sarkit.sicd

    with (real_data / "formats/sicd_float32.nitf").open("rb") as file:
        return file.name, sarkit.sicd.NitfReader(file).metadata


def test_sicd_positions_project_back_onto_their_pixels(sicd):
    import sarkit.sicd
    import sarkit.wgs84

    path, metadata = sicd
    height = float(metadata.xmltree.findtext("{*}GeoData/{*}SCP/{*}LLH/{*}HAE"))
    for row, column in ((0, 0), (49, 3), (20, 44)):
        lon, lat = place(path, column + 0.5, row + 0.5)
        ours = sarkit.wgs84.geodetic_to_cartesian([lat, lon, height])
        back, _, _ = sarkit.sicd.scene_to_image(metadata.xmltree, ours)
        assert sarkit.sicd.xrowycol_to_rowcol(metadata.xmltree, back) == pytest.approx([row, column], abs=0.01)


def test_a_sicd_of_several_segments_with_an_amplitude_table(sicd, tmp_path, monkeypatch):
    import sarkit.sicd

    original, metadata = sicd
    table = np.arange(256.0) ** 1.5
    image_data = sarkit.sicd.ElementWrapper(metadata.xmltree.getroot())["ImageData"]
    image_data["PixelType"] = "AMP8I_PHS8I"
    image_data["AmpTable"] = table
    unclassified = {"security": {"clas": "U"}}
    parts = {"file_header_part": {"ostaid": "test"} | unclassified, "de_subheader_part": unclassified}
    metadata = sarkit.sicd.NitfMetadata(
        xmltree=metadata.xmltree, im_subheader_part={"isorce": "test"} | unclassified, **parts
    )
    stored = np.random.default_rng(0).integers(0, 256, (50, 100), np.uint8)
    monkeypatch.setattr(sarkit.sicd._constants, "IS_SIZE_MAX", 2000)
    with (tmp_path / "a.nitf").open("wb") as file, sarkit.sicd.NitfWriter(file, metadata) as writer:
        writer.write_image(stored.view(sarkit.sicd.PIXEL_TYPES["AMP8I_PHS8I"]["dtype"]))
    assert len(rasterio.open(tmp_path / "a.nitf").subdatasets) == 3
    np.testing.assert_allclose(read_image(tmp_path / "a.nitf"), table[stored[:, ::2]], rtol=1e-6)
    assert place(tmp_path / "a.nitf", 9, 45) == place(original, 9, 45)
