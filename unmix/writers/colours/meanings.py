"""Says which colour a class suggests, from its name or from its spectrum."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from unmix.readers.colours.notations import Rgb


class Meaning(NamedTuple):
    colour: Rgb
    is_firm: bool = True  # if not, the colour is given up as soon as it looks like another class's


_TREE, _GREEN, _DRY = Meaning((27, 110, 50)), Meaning((110, 190, 70)), Meaning((226, 205, 120))
_WATER, _SNOW, _SOIL = Meaning((30, 110, 205)), Meaning((200, 235, 245)), Meaning((160, 108, 55))
_RED, _GREY, _BLACK = Meaning((200, 50, 45)), Meaning((150, 150, 150)), Meaning((40, 40, 40))

# The first pattern that matches a whole word wins, so "dry grass" is dry, "red maple" a tree and "red roof" red.
# Words are in English, German, French, Spanish, Portuguese, Italian and Dutch, without their accents.
_WORDS = (
    (Meaning((150, 90, 165), False), r"(non|not|no|un) ?(veg\w*|forest\w*|tree|water)|artificial \w+"),
    (_BLACK, r"shad(e|ows?)|schatten|ombres?|sombras?|ombra|schaduw|char|charcoal|burn(t|ed)?|coal"),
    (
        _DRY,
        r"npv|non ?photo\w*|litter|straw|stubble|residues?|senesc\w+|dead\w*|bark|hay|stroh|totholz|paille"
        r"|(dry|dried|brown|trocken\w*) ?(veg\w*|gras\w*|lea\w+|plants?|crops?|matter)"
        r"|(veg|gras|herb)\w* (dry|se[cq]\w*)",
    ),
    (
        _TREE,
        r"trees?|forest\w*|woodlands?|woods|woody|canopy|conifer\w*|deciduous|evergreen|broadlea\w+|needle\w*|oaks?"
        r"|pines?|spruce|fir|beech|birch|maple|eucalyptus|mangroves?|orchards?|\w*baum|\w*baume|\w*wald|arbres?"
        r"|forets?|arbol(es)?|bosques?|arvores?|floresta|alber[oi]|bosco|bomen|bos",
    ),
    (
        _GREEN,
        r"veg|veget\w+|gv|pv|gras|grass\w*|lawns?|turf|meadows?|pastures?|crops?|cropland|shrub\w*|scrub|bush\w*"
        r"|lea(f|ves)|plants?|herb\w*|moss|algae|reeds?|agricultur\w+|maize|corn|wheat|rice|wiesen?|rasen|pflanzen?"
        r"|prairies?|pelouse|pasto|pastizal|cesped|hierba|cultivos?|grama|pastagem|prato|erba",
    ),
    (_SNOW, r"snow|ice|glaciers?|firn|schnee|eis|neige|glace|nieve|hielo|neve|gelo|ghiaccio|sneeuw|ijs"),
    (_WATER, r"water|waterbod\w+|\w*wasser|eaux?|aguas?|acqua"),
    (_RED, r"red|rot(e[rs]?)?|rouge|roj[oa]|ross[oa]"),
    (_GREEN, r"green|grun(e[rs]?)?|verte?|verde"),
    (_WATER, r"blue|blau(e[rs]?)?|bleue?|azul"),
    (Meaning((235, 210, 60)), r"yellow|gelb(e[rs]?)?|jaune"),
    (Meaning((228, 228, 228)), r"white|weiss(e[rs]?)?|blanc(he|o|a)?|clouds?|wolken?|nuages?|nubes?|salt"),
    (_BLACK, r"black|schwarz(e[rs]?)?|noire?|negr[oa]|dark"),
    (Meaning((225, 195, 140)), r"sands?|beach|dunes?|sable|arena|areia|sabbia|zand"),
    (
        _SOIL,
        r"soils?|dirt|bare\w*|barren|earth|ground|substrate|mud|loam|fallow|brown|\w*boden|erde|sols?|terre|suelos?"
        r"|tierra|solo|suolo|terra|bodem",
    ),
    (_WATER, r"lakes?|rivers?|sea|ocean|ponds?|fluss|meer|lac|riviere|mer|lago|rio|mar|fiume"),
    (
        _RED,
        r"roof\w*|buildings?|built\w*|urban\w*|impervious|houses?|tiles?|bricks?|settlements?|\w*dach|dacher|gebaude"
        r"|versiegel\w+|siedlung|toit\w*|bati\w*|tejados?|techos?|edifici\w*|telhados?|tett[oi]|dak|daken",
    ),
    (Meaning((95, 95, 95)), r"roads?|streets?|asphalte?|bitumen|tarmac|highways?|strassen?|routes?|asfalto|strada"),
    (
        _GREY,
        r"pave\w+|concrete|sidewalks?|parking|gravel|rocks?|stones?|gr[ae]y|beton|pflaster|fels|gestein|roches?"
        r"|paviment\w+|carreteras?|hormigon|rocas?|rocha|roccia",
    ),
)
_PATTERNS = [(meaning, rf"\b({words})\b") for meaning, words in _WORDS]
# These scripts have no spaces between words, or change a word's ending.
_STEMS = (
    (_TREE, "树|樹|林|森|лес|дерев"),
    (_GREEN, "植被|植生|草|растител|трав"),
    (_WATER, "水(?!泥)|вода"),
    (_SOIL, "土壤|土壌|裸土|裸地|почв|грунт"),
    (_RED, "屋顶|屋根|建筑|建物|крыш|здани"),
    (_GREY, "道路|水泥|дорог"),
)
_PATTERNS += _STEMS
_REGIONS_NM = ((520, 600), (630, 690), (780, 900), (1550, 1750))  # green, red, near and short-wave infrared


def meaning_of_name(name: str) -> Meaning | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    letters = (each for each in unicodedata.normalize("NFKD", spaced.casefold()) if not unicodedata.combining(each))
    return _meaning_of_words(re.sub(r"[\W\d_]+", " ", "".join(letters)))


@lru_cache(maxsize=1024)  # a library's names often differ only in their numbers
def _meaning_of_words(words: str) -> Meaning | None:
    return next((meaning for meaning, pattern in _PATTERNS if re.search(pattern, words)), None)


def region_means(spectra: np.ndarray, wavelength_nm: np.ndarray | None) -> np.ndarray:
    """Return each spectrum's mean in the regions that `meaning_of_spectrum` needs, with NaN where it has no band."""
    means = np.full((len(spectra), len(_REGIONS_NM)), np.nan)
    for region, (low, high) in enumerate(_REGIONS_NM if wavelength_nm is not None else ()):
        values = spectra[:, (np.asarray(wavelength_nm) >= low) & (np.asarray(wavelength_nm) <= high)]
        count = np.isfinite(values).sum(axis=1)
        np.divide(np.nansum(values, axis=1), count, out=means[:, region], where=count > 0)
    return means


def meaning_of_spectrum(green: float, red: float, near: float, short_wave: float) -> Meaning | None:
    """Tell the main kinds of cover by ratios alone, since a library's scale may be unknown."""
    if near > 2.5 * red and green > 0.8 * red and not short_wave > near:
        return _GREEN
    if near < 0.7 * green and not short_wave > 0.35 * green:
        return _WATER
    if short_wave < 0.25 * green:
        return _SNOW._replace(is_firm=False)
    if near > 1.1 * red > 1.2 * green:
        return _SOIL._replace(is_firm=False)
    return _GREY._replace(is_firm=False) if 0.85 * green < near < 1.25 * green else None
