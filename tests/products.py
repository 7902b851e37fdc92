"""Writers for the formats that are not GeoTIFF or CSV, on the layouts of real products."""

import gzip

import h5py
import numpy as np
from rasterio.crs import CRS
from scenes import WAVELENGTHS

ENVI_TYPES = {"i2": 2, "f4": 4, "f8": 5, "u2": 12}
AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def braces(values):
    return "{\n " + ",\n ".join(map(str, values)) + "}"


def write_envi(path, pixels, interleave="bsq", fields=None, header=None, offset=0, compress=False):
    data = bytes(offset) + pixels.transpose(AXES[interleave]).tobytes()
    path.write_bytes(gzip.compress(data) if compress else data)
    described = {
        "lines": pixels.shape[0],
        "samples": pixels.shape[1],
        "bands": pixels.shape[2],
        "header offset": offset,
        "data type": ENVI_TYPES[pixels.dtype.str[1:]],
        "interleave": interleave,
        "byte order": int(pixels.dtype.str[0] == ">"),
        "wavelength": braces(WAVELENGTHS),
        "sensor type": "",
    } | (fields or {})
    header = header or path.with_suffix(".hdr")
    header.write_text("ENVI\n; a comment\n" + "".join(f"{key} = {value}\n" for key, value in described.items()))
    return header


def write_sli(path, spectra, names, fields=None, **keywords):
    described = {"file type": "ENVI Spectral Library", "spectra names": braces(names)}
    return write_envi(path, spectra[..., None], fields=described | (fields or {}), **keywords)


def write_envi_plot(path, spectra, names):
    titles = [f"Column {number}: {name}~~{number}" for number, name in enumerate(["Wavelength", *names], start=1)]
    np.savetxt(
        path,
        np.vstack([WAVELENGTHS / 1000, spectra]).T,
        header="\n".join(["ENVI ASCII Plot File", *titles]),
        comments="",
    )
    return path


def write_ecostress(folder, spectra, names, wavelengths=WAVELENGTHS):
    folder.mkdir(exist_ok=True)
    for name, spectrum in zip(names, spectra, strict=True):
        head = f"Name: {name}\nOwner: Zoë\nX Units: Wavelength (micrometers)\nY Units:Reflectance (percent)\n"
        table = np.column_stack([wavelengths / 1000, 100 * spectrum])[::-1]
        np.savetxt(folder / f"{name}.spectrum.txt", table, header=head, comments="", encoding="latin-1")
    return folder


def write_splib07(folder, spectra, names):
    (folder / "ChapterM").mkdir(parents=True)
    files = {f"ChapterM/splib07a_{name}.txt": (name, spectrum) for name, spectrum in zip(names, spectra, strict=True)}
    files["splib07a_Wavelengths_ASD.txt"] = "Wavelengths ASD", WAVELENGTHS / 1000
    files["splib07a_Wavelengths_BECK.txt"] = "Wavelengths BECK", np.linspace(0.2, 3, 9)
    files["errorbars_for_m0.txt"] = "error bars to preceding", spectra[0] / 100
    for file, (title, values) in files.items():
        np.savetxt(folder / file, values, header=f" splib07a Record=7: {title}", comments="")
    return folder


def write_enmap_xml(path, wavelengths, level="L2A"):
    bands = "".join(
        f'<bandID number="{number}"><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand><FWHMOfBand>8</FWHMOfBand>'
        "<GainOfBand>0.0001</GainOfBand><OffsetOfBand>0</OffsetOfBand></bandID>"
        for number, centre in enumerate(wavelengths, start=1)
    )
    specific = f"<backgroundValue>-32768</backgroundValue><bandCharacterisation>{bands}</bandCharacterisation>"
    path.write_text(f"<level_X><base><level>{level}</level></base><specific>{specific}</specific></level_X>")
    return path


def write_emit(path, swath, glt_y, glt_x, good):
    with h5py.File(path, "w") as file:
        file["reflectance"] = np.where(good, swath, -0.01).astype(np.float32)
        file["reflectance"].attrs["_FillValue"] = np.float32([-9999])
        file["location/glt_x"], file["location/glt_y"] = glt_x, glt_y
        for key, values in {
            "wavelengths": WAVELENGTHS,
            "fwhm": np.full(len(good), 8.5),
            "good_wavelengths": good,
        }.items():
            file[f"sensor_band_parameters/{key}"] = values.astype(np.float32)
        file.attrs["geotransform"] = [61.6, 5e-4, 0, 36.4, 0, -5e-4]
        file.attrs["spatial_ref"] = np.bytes_(CRS.from_epsg(4326).to_wkt())
    return path


def write_desis_xml(path, level="L2A"):
    bands = "".join(
        f"<band><bandNumber>{number}</bandNumber><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand>"
        "<wavelengthWidthOfBand>3.5</wavelengthWidthOfBand><gainOfBand>0.0001</gainOfBand>"
        "<offsetOfBand>0</offsetOfBand></band>"
        for number, centre in enumerate(WAVELENGTHS, start=1)
    )
    geometry = "<interiorOrientation><band><bandNumber>1</bandNumber></band></interiorOrientation>"
    specific = f"<specific>{geometry}<bandCharacterisation>{bands}</bandCharacterisation></specific>"
    path.write_text(f"<hsi_doc><base><level>{level}</level></base>{specific}</hsi_doc>")
    return path


def write_netcdf(path, variables, version="NETCDF4"):
    """`variables` maps each name, with its groups, to its dimensions, its stored values and its attributes."""
    import netCDF4

    with netCDF4.Dataset(path, "w", format=version) as file:
        for name, (dims, values, attrs) in variables.items():
            values, attrs = np.asarray(values), dict(attrs)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            dtype = str if values.dtype.kind == "U" else values.dtype
            variable = file.createVariable(name, dtype, dims, fill_value=attrs.pop("_FillValue", None))
            variable.set_auto_maskandscale(False)
            variable[...] = values
            variable.setncatts(attrs)
    return path


def write_neon(path, pixels):
    with h5py.File(path, "w") as file:
        product = file.create_group("SITE/Reflectance")
        product["Reflectance_Data"] = np.round(1e4 * pixels).astype(np.int16)
        product["Reflectance_Data"].attrs.update({"Scale_Factor": 1e4, "Data_Ignore_Value": -9999.0})
        product.attrs["Band_Window_1_Nanometers"] = [1340, 1445]
        product["Metadata/Spectral_Data/Wavelength"] = WAVELENGTHS
        product["Metadata/Coordinate_System/EPSG Code"] = "32611"
        product["Metadata/Coordinate_System/Map_Info"] = "UTM, 1, 1, 257000.0, 4112000.0, 1.0, 1.0, 11, North, WGS-84"
    return path
