import numpy as np
import pytest
import rasterio
from scenes import UTM

from unmix.readers.cubes.cube import Grid
from unmix.writers.rasters import Raster, write_raster


class BandNumbers:
    def read(self, layer, bands, window):
        return np.tile(np.array(bands, np.float32)[:, None, None], (1, window.height, window.width))


@pytest.mark.parametrize("cog", [False, True])
def test_each_of_many_bands_gets_its_own_values_name_and_tags(tmp_path, cog):
    names = tuple(f"spectrum {band}" for band in range(1001))
    raster = Raster("abundances", Grid(3, 2, UTM["transform"], None), names, [{"OF": name} for name in names])
    write_raster(tmp_path / "many.tif", raster, BandNumbers(), threads=1, cog=cog)
    with rasterio.open(tmp_path / "many.tif") as written:
        np.testing.assert_array_equal(written.read()[:, 2, 1], np.arange(len(names)))
        assert written.descriptions == names and written.tags(1001)["OF"] == names[-1]
