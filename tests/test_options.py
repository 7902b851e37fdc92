import shlex

import numpy as np
import pytest
from scenes import WAVELENGTHS, read_summary

import unmix
from unmix.options import parse_options

WATER = ((1340.0, 1445.0), (1790.0, 1955.0))


@pytest.mark.parametrize(
    "given", ["1340-1445,1790-1955", ["1340-1445", "1790-1955"], [(1340, 1445), "1790–1955"], np.array(WATER)]
)
def test_exclude_takes_text_lists_and_pairs(given):
    assert parse_options({"exclude": given}).exclude == WATER


@pytest.mark.parametrize("given", [[1340, 1445], ["1445-1340"], [()], "water", 5])
def test_exclude_refuses_what_is_not_a_list_of_ranges(given):
    with pytest.raises(unmix.InputError, match="--exclude cannot be"):
        parse_options({"exclude": given})


def test_a_second_exclude_adds_to_the_first(command, pair):
    command(*pair, "-o", "out", "--no-report", "--exclude", "1340-1445", "--exclude", "1790-1955")
    inside = np.any([(low <= WAVELENGTHS) & (high >= WAVELENGTHS) for low, high in WATER], axis=0)
    assert read_summary("out")["decisions"]["bands_dropped"] == {
        "excluded by --exclude": (np.flatnonzero(inside) + 1).tolist()
    }


@pytest.mark.parametrize(
    ("given", "size"), [("4GB", 4 * 10**9), (" 1.5 GiB", 3 * 2**29), ("2g", 2 * 10**9), (5e8, 5 * 10**8)]
)
def test_memory_sizes(given, size):
    assert parse_options({"memory": given}).memory == size


@pytest.mark.parametrize("given", ["lots", "399MB", "", float("inf"), float("nan"), "-4GB"])
def test_bad_memory_sizes(given):
    with pytest.raises(unmix.InputError, match="--memory cannot be"):
        parse_options({"memory": given})


@pytest.mark.parametrize("options", [["--preset", "cover", "--draws", "0"], ["--preset", "minerals", "--no-spatial"]])
def test_the_recorded_command_resumes_its_own_result(command, pair, options):
    command(*pair, "-o", "out", "--no-report", *options)
    code, _, err = command(*shlex.split(read_summary("out")["command"])[1:], "--resume")
    assert code == 0 and "already finished" in err


def test_help_opens_with_the_few_options_that_most_people_need(command):
    first_section = command("--help")[1].split("Most used:\n")[1].split("\n\n")[0]
    flags = [line.split()[0] for line in first_section.splitlines() if line.startswith("  -")]
    assert flags == ["-o,", "--class-column", "--extract", "--preset", "--overwrite", "--dry-run"]
