"""Release 0.1.0 did not record the files behind a VRT, so `resume` judges them by their age."""

import json
import os

import numpy as np
import pytest
import rasterio.shutil
from scenes import make_scene, write_pair, write_tiff

import unmix


def test_an_unrecorded_source_counts_as_changed_only_if_it_is_newer_than_the_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pair(tmp_path, make_scene())
    write_tiff("source.tif", np.ones((12, 10, 1), np.uint8))
    rasterio.shutil.copy("source.tif", "mask.vrt", driver="VRT")
    arguments, options = ("cube.tif", "library.csv", "out"), {"mask": "mask.vrt", "no_report": True}
    summary = unmix.unmix_file(*arguments, **options)
    mask, saved = summary["inputs"]["mask"], tmp_path / "out" / "summary.json"
    mask["files"] = [stamp for stamp in mask["files"] if stamp["name"] == "mask.vrt"]
    saved.write_text(json.dumps(summary))
    assert unmix.unmix_file(*arguments, resume=True, **options)["inputs"]["mask"] == mask

    os.utime("source.tif", (saved.stat().st_mtime + 10,) * 2)
    with pytest.raises(unmix.OutputError, match="the mask file"):
        unmix.unmix_file(*arguments, resume=True, **options)
