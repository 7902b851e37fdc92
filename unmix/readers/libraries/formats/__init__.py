"""There is one module for each format of library. The first in `FORMATS` that recognises a file reads it."""

from unmix.readers.libraries.formats import (
    asd,
    delimited_text,
    ecostress,
    enmapbox,
    envi_library,
    envi_plot,
    matlab,
    not_libraries,
    spectral_evolution,
    splib07,
    svc,
    workbook,
)
from unmix.readers.libraries.library_file import LibraryFormat

FORMATS: tuple[LibraryFormat, ...] = (
    asd,
    svc,
    spectral_evolution,
    enmapbox,
    matlab,
    not_libraries,
    envi_library,
    workbook,
    envi_plot,
    ecostress,
    splib07,
    delimited_text,  # takes any text, so it comes last
)
