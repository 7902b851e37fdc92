"""The judgement of a library finds faults that were planted, and few others."""

import io
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from scenes import WAVELENGTHS, make_scene, read_summary, smooth_spectra, write_library, write_pair, write_tiff

import unmix
from unmix.driver.tally import tally_from_bytes
from unmix.plan.library_review.confusion import confusion_matrix, simulate_confusion
from unmix.plan.library_review.mislabels import find_mislabelled
from unmix.readers.libraries.loading import load_library
from unmix.writers.report.plots import SpectraPanels


def varied_library(classes, each, seed=0):
    """Spectra that vary in shape and brightness about the curve of their class."""
    labels = np.repeat(np.arange(classes), each)
    variation = smooth_spectra(len(labels), seed=seed + 1) - 0.3
    brightness = np.random.default_rng(seed).uniform(0.9, 1.1, (len(labels), 1))
    return brightness * (smooth_spectra(classes, seed=seed)[labels] + 0.12 * variation), labels


def shares_of(spectra, labels, noise, **keywords):
    tested = np.arange(labels.max() + 1)
    return simulate_confusion(spectra, labels, tested, np.full(spectra.shape[1], noise), **keywords).shares


def test_what_a_class_loses_goes_to_those_that_gain():
    matrix = confusion_matrix(np.array([[0.8, 0.2, 0], [0, 0, 1]]), np.array([[0.4, 0.3, 0.3], [0, 0, 1]]))
    np.testing.assert_allclose(matrix, [[0.4, 0.1, 0.3], [0, 0.2, 0], [0, 0, 1]])


def test_a_class_split_in_two_is_confused_even_without_noise():
    # Spectra that were not held out would fit themselves exactly, and nothing would be confused.
    spectra, labels = varied_library(3, 10)
    labels[:5] = 3
    shares = shares_of(spectra, labels, 0.0)
    assert shares[0, 3] + shares[3, 0] > 0.6 and shares[1, 1] > 0.85 and shares[2, 2] > 0.85


def test_single_spectra_are_confused_as_far_as_the_noise_implies():
    # Along the line between two spectra, the error is normal. Clipping at 0 and 1 takes little from a small one.
    spectra = smooth_spectra(2)
    deviation = 0.02 / np.linalg.norm(spectra[0] - spectra[1])
    shares = shares_of(spectra, np.arange(2), 0.02)
    assert shares[0, 1] == pytest.approx(2 * deviation / np.sqrt(2 * np.pi), rel=0.15)


def test_a_darker_copy_is_confused_only_when_brightness_is_free():
    spectra = smooth_spectra(3)
    spectra[2] = 0.5 * spectra[0]
    fixed, free = (shares_of(spectra, np.arange(3), 1e-4, shapes_only=each) for each in (False, True))
    assert fixed.diagonal().min() > 0.99
    assert free[0, 2] + free[2, 0] > 0.8 and free[1, 1] > 0.99


@pytest.mark.parametrize("each", [3, 4, 12])
def test_a_planted_label_is_found_and_casts_no_doubt_on_others(each):
    spectra, labels = varied_library(5, each)
    assert find_mislabelled(spectra, labels) == ([], len(labels))
    labels[0] = 2
    assert [suspect[:2] for suspect in find_mislabelled(spectra, labels)[0]] == [(0, 0)]


def test_two_spectra_with_the_same_wrong_label_are_both_found():
    spectra, labels = varied_library(3, 10)
    labels[:2] = 1
    assert {suspect.spectrum for suspect in find_mislabelled(spectra, labels)[0]} == {0, 1}


def test_a_huge_library_is_judged_on_a_bounded_part_that_holds_its_faults():
    spectra, labels = varied_library(100, 60)
    spectra[labels == 77] = spectra[labels == 1][::-1] * 1.001
    labels[5000] = 3
    suspects, checked = find_mislabelled(spectra, labels)
    assert checked < 1000 and (5000, 83) in [suspect[:2] for suspect in suspects]
    confusion = simulate_confusion(spectra, labels, np.arange(30), np.full(40, 0.002))
    assert confusion.spectra <= 600 and confusion.shares[1, 77] > 0.15


@pytest.mark.parametrize(
    ("path", "column", "least_found", "most_false"),
    [("berlin/library_berlin.sli", "level_3", 0.6, 2), ("samson/library.csv", None, 1, 0)],
)
def test_labels_planted_in_real_libraries_are_found(data, path, column, least_found, most_false):
    library, random = load_library(str(data / "scenes" / path), column), np.random.default_rng(2)
    classes, labels = np.unique(library.classes, return_inverse=True)
    found, false = [], []
    for planted in random.choice(len(labels), 30, replace=False):
        wrong = labels.copy()
        wrong[planted] = (labels[planted] + random.integers(1, len(classes))) % len(classes)
        suspects = {suspect.spectrum for suspect in find_mislabelled(library.spectra, wrong)[0]}
        found.append(planted in suspects)
        false.append(len(suspects - {planted}))
    assert np.mean(found) >= least_found and np.mean(false) <= most_false


def test_the_summary_and_the_page_name_each_fault(tmp_path, monkeypatch):
    drawn, draw = [], SpectraPanels.draw
    monkeypatch.setattr(SpectraPanels, "draw", lambda self, curves: drawn.append(curves) or draw(self, curves))
    spectra, labels = varied_library(4, 8)
    pixels = np.random.default_rng(0).dirichlet(np.full(24, 0.1), (20, 20)) @ spectra[:24]
    classes = [("grass", "sand", "clay", "snow")[label] for label in labels]
    classes[:4], classes[9] = ["lawn"] * 4, "clay"
    broken = np.where(np.arange(40) < 4, 0.5, np.nan)
    # The first spectrum lacks most bands, so it is set aside, and the numbers of the others must allow for it.
    library = write_library(tmp_path / "a.csv", np.vstack([broken, spectra]), classes=["snow", *classes])
    unmix.unmix_file(write_tiff(tmp_path / "a.tif", pixels, WAVELENGTHS), library, tmp_path / "out")

    review, page = read_summary(tmp_path / "out")["library_review"], (tmp_path / "out/report.html").read_text("utf-8")
    worst, suspect = review["separability"]["confused"][0], review["mislabelled"][0]
    assert {worst["class"], worst["taken_for"]} == {"lawn", "grass"}
    assert [suspect[key] for key in ("number", "name", "class", "resembles")] == [11, "m10", "clay", "sand"]
    assert [each["name"] for each in review["never_used"]] == [f"m{index}" for index in range(25, 33)]
    assert f"{worst['class']} and {worst['taken_for']}" in page and "<td>m10</td><td>clay</td><td>sand</td>" in page
    assert "m25; m26" in page
    (own, _), (rival, _), (plotted, _) = drawn[0]
    for curves, expected in ((own, spectra[16:24]), (rival, np.delete(spectra[8:16], 1, 0)), (plotted, spectra[9:10])):
        np.testing.assert_allclose(np.sort(curves, axis=0), np.sort(expected, axis=0), atol=1e-5)


def test_use_is_counted_over_all_blocks_and_is_unknown_after_resuming_an_older_store(tmp_path, monkeypatch):
    scene = make_scene(40, 40, count=5, noise=0)
    scene.truth[..., 3:] = 0
    scene.truth[-1, -1, 4] = 1
    scene.pixels = scene.truth / scene.truth.sum(axis=2, keepdims=True) @ scene.spectra
    pair = write_pair(tmp_path, scene)
    monkeypatch.setattr("unmix.driver.task._slabs", lambda window, *sizes: window.split(8, 40))
    assert unmix.unmix_file(*pair, tmp_path / "whole")["library_review"]["never_used"] == [{"number": 4, "name": "m3"}]

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("unmix.running.stages.Run._write", lambda *arguments: 1 / 0)
        unmix.unmix_file(*pair, tmp_path / "out")
    (store,) = (tmp_path / "out").rglob("*.sqlite")
    with closing(sqlite3.connect(store)) as database, database:
        for row, saved in database.execute("SELECT rowid, tally FROM blocks").fetchall():
            older = io.BytesIO()
            np.savez(older, **{key: value for key, value in tally_from_bytes(saved).items() if key != "used"})
            database.execute("UPDATE blocks SET tally = ? WHERE rowid = ?", (older.getvalue(), row))
    summary = unmix.unmix_file(*pair, tmp_path / "out", resume=True)
    assert summary["running"]["resumed"] and summary["library_review"]["never_used"] is None
    assert "This is not known" in (tmp_path / "out/report.html").read_text("utf-8")
