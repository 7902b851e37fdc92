import pytest

import unmix
from unmix.readers.addresses import is_address, public_name, without_secrets
from unmix.running.single_cube import cube_stem


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("https://h.test/a.tif?sig=SECRET&se=2030", "https://h.test/a.tif"),
        ("https://me:SECRET@h.test:8443/a.tif", "https://h.test:8443/a.tif"),
        ("https://SECRET@h.test/a.tif#token=SECRET", "https://h.test/a.tif"),
        ("https://me:SE/CR@ET@h.test/a.tif", "https://h.test/a.tif"),
        ("https://me@work.test:SECRET@h.test/a.tif", "https://h.test/a.tif"),
        ("http://h.test:80/a@2x.tif", "http://h.test:80/a@2x.tif"),
        ("http://[::1]:80/a.tif;jsessionid=SECRET", "http://[::1]:80/a.tif"),
        ("https:/me:SECRET@h.test/a.tif?t=SECRET", "https:/h.test/a.tif"),
        ("s3://KEY:SECRET@bucket/a.tif", "s3://bucket/a.tif"),
        ("'/vsicurl/http://me:SECRET@h.test/a.tif?t=SECRET' is bad", "'/vsicurl/http://h.test/a.tif' is bad"),
        ("/vsicurl?header.Authorization=SECRET&url=x", "/vsicurl"),
        ("http://h.test/a?n=x; name=''a&sig=SECRET: gone. Is b?c here?", "http://h.test/a: gone. Is b?c here?"),
        ("what?.tif and me:you@here", "what?.tif and me:you@here"),
    ],
)
def test_secrets_are_taken_out_of_addresses(text, expected):
    assert without_secrets(text) == expected


def test_a_whole_address_may_hold_spaces():
    assert public_name("https://me:SEC RET@h.test/a b.tif?t=SEC RET.") == "https://h.test/a%20b.tif"
    assert public_name("a b?.tif") == "a b?.tif"


def test_paths_are_not_addresses():
    assert not any(map(is_address, ["a.tif", "C://a.tif", "/vsizip/a.zip/b.tif", "http.tif"]))
    assert all(map(is_address, ["HTTPS://h.test/a", "s3://b/a", "/vsis3/b/a"]))


@pytest.mark.parametrize(
    ("address", "stem"),
    [
        ("https://me:SECRET@h.test/x/scene.tif?sig=SEC/RE.T", "scene"),
        ("https://h.test/items/S2B_33UUU_L2A/", "S2B_33UUU_L2A"),
        ("s3://bucket/my%20scene%3A1.tif", "my scene_1"),
    ],
)
def test_results_are_named_after_the_file_in_an_address(address, stem):
    assert cube_stem(address) == stem


def test_read_library_refuses_an_address_without_its_secret():
    with pytest.raises(unmix.InputError, match=r"^http://127.0.0.1/a.csv: the library must be a local file"):
        unmix.read_library("http://127.0.0.1/a.csv?sig=SECRET")
