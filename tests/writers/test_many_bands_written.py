import numpy as np
import pytest
import rasterio
from scenes import UTM

from unmix.readers.cubes.cube import Grid
from unmix.writers.assembly import write_rasters
from unmix.writers.rasters import Raster


class BandNumbers:
    def read(self, layer, bands, window):
        return np.tile(np.array(bands, np.float32)[:, None, None], (1, window.height, window.width))


@pytest.mark.parametrize("cog", [False, True])
def test_each_of_many_bands_gets_its_own_values_name_and_tags(tmp_path, cog):
    names = tuple(f"spectrum {band}" for band in range(1001))
    tags = [{"OF": name} for name in names]
    raster = Raster("many", Grid(3, 2, UTM["transform"], None), names, tags, cog=cog, source=BandNumbers())
    write_rasters(tmp_path, [raster], None, map)
    with rasterio.open(tmp_path / "many.tif") as written:
        np.testing.assert_array_equal(written.read()[:, 2, 1], np.arange(len(names)))
        assert written.descriptions == names and written.tags(1001)["OF"] == names[-1]
