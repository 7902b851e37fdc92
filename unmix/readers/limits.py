"""The largest inputs that are accepted. Each limit is far above real use, and is checked before memory is taken."""

from unmix.errors import InputError

MOST_SPECTRA = 50_000
MOST_BANDS = 20_000
MOST_LIBRARY_VALUES = 100_000_000
MOST_TEXT_BYTES = 1_000_000_000
MOST_PIXELS = 10**11
MOST_ARCHIVE_MEMBERS = 100_000
MOST_UNPACKED_BYTES = 20_000_000_000
MOST_METADATA_BYTES = 100_000_000


def check_library_size(source: object, spectra: int, bands: int) -> None:
    for count, most, what in (
        (spectra, MOST_SPECTRA, "spectra"),
        (bands, MOST_BANDS, "bands"),
        (spectra * bands, MOST_LIBRARY_VALUES, "values"),
    ):
        if count > most:
            raise InputError(f"{source}: the library has more than {most:,} {what}, the limit. Use a part of it.")


def check_cube_size(source: object, height: int, width: int, bands: int) -> None:
    if bands > MOST_BANDS or height * width > MOST_PIXELS:
        raise InputError(
            f"{source}: claims {height:,} × {width:,} pixels and {bands:,} bands; the limits are "
            f"{MOST_PIXELS:,} pixels and {MOST_BANDS:,} bands. Check the file's header."
        )


def check_text_size(source: object, size: int) -> None:
    if size > MOST_TEXT_BYTES:
        raise InputError(
            f"{source}: holds {size / 1e9:.1f} GB of text; the limit is {MOST_TEXT_BYTES / 1e9:g} GB. "
            "Use a part of it, or save it as an ENVI .sli library."
        )


def check_archive_size(source: object, members: int = 0, unpacked_bytes: int = 0) -> None:
    for count, most, what in (
        (members, MOST_ARCHIVE_MEMBERS, f"holds more than {MOST_ARCHIVE_MEMBERS:,} files"),
        (unpacked_bytes, MOST_UNPACKED_BYTES, f"unpacks to more than {MOST_UNPACKED_BYTES / 1e9:g} GB"),
    ):
        if count > most:
            raise InputError(f"{source}: {what}, the limit for an archive. Unpack it, and give the product's folder.")


def check_metadata_size(source: object, size: int) -> None:
    if size > MOST_METADATA_BYTES:
        raise InputError(
            f"{source}: holds {size / 1e6:,.0f} MB; the limit for a product's metadata is "
            f"{MOST_METADATA_BYTES / 1e6:g} MB. Give the file as it was delivered."
        )
