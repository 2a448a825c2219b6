"""Users' text as identifiers and comments that are safe in both languages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from fedctrl.base.errors import ArgumentError

_LONGEST = 24

_DEVICES_OF_WINDOWS = r"con prn aux nul com\d lpt\d"
_STANDARD_HEADERS = """assert complex ctype errno features fenv float inttypes limits locale math setjmp signal stdarg
    stdbool stddef stdint stdio stdlib string time wchar"""

_DATA_TYPES = """bit bool byte char date date_and_time dint dt dword int ldate ldate_and_time ldt lint lreal ltime
    ltime_of_day ltod lword real s5time sint string time time_of_day tod udint uint ulint usint wchar word wstring"""
_ANY_DATA_TYPE = f"(?:{'|'.join(_DATA_TYPES.split())}|bcd|any)"
_WORDS_OF_THE_STANDARD = r"""abstract action and any any_\w+ array at by case class configuration constant continue do
    else elsif en end_\w+ eno exit extends f_edge false final for from function function_block if implements
    initial_step interface internal interval method mod namespace non_retain not null of on or overlap override
    priority private program protected public r_edge read_only read_write ref ref_to repeat resource retain return
    single step struct super task then this to transition true type until using var var_\w+ while with xor"""
_FUNCTIONS_OF_THE_STANDARD = rf"""abs acos add andn asin atan atan2 cal calc calcn concat cos ct[ud]d? day_of_week
    delete derivative div eq exp expt f_trig find ge gt hysteresis insert integral is_valid jmp jmpc jmpcn ld ldn le
    left len limit ln log lower_bound lt max mid min move mul mux ne orn pid r r_trig ramp replace ret retc retcn
    right rol ror rs rtc s sel sema shl shr sin sqrt sr st stn sub tan tof ton tp trunc upper_bound xorn
    (?:\w+_)?(?:to|trunc)_{_ANY_DATA_TYPE} (?:add|sub|mul|div|concat|split|ctu|ctd|ctud)_{_ANY_DATA_TYPE}(?:_\w+)?"""
_WORDS_OF_TWINCAT_AND_CODESYS = """adr adrinst and_then bitadr get indexof ini lt[op][nf]? or_else params persistent
    pointer property pvoid reference set sizeof union uxint xint xsizeof xword"""
_WORDS_OF_SIEMENS = """author begin block_db block_fb block_fc block_sdb const counter data_block db_any dtl family
    goto know_how_protect label name nil ok organization_block region timer title variant version void"""

_RESERVED = {
    "c": [_DEVICES_OF_WINDOWS, _STANDARD_HEADERS],
    "st": [
        _DEVICES_OF_WINDOWS,
        _DATA_TYPES,
        _WORDS_OF_THE_STANDARD,
        _FUNCTIONS_OF_THE_STANDARD,
        _WORDS_OF_TWINCAT_AND_CODESYS,
        _WORDS_OF_SIEMENS,
    ],
}
"""By language: regular expressions, with white space between them."""


def is_reserved(word: str, language: str) -> bool:
    """Whether the language, or a vendor's dialect of it, has a meaning for this word."""
    patterns = " ".join(_RESERVED[language]).split()
    return re.fullmatch("|".join(patterns), word.lower()) is not None


def checked_name(name: str, language: str) -> str:
    """The name of the export, which begins its files' names and its identifiers."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name) or len(name) > _LONGEST:
        raise ArgumentError(
            f"name must start with a letter, and have at most {_LONGEST} letters, digits and single underscores "
            f'between them, such as "oven_2"; not {name!r}.'
        )
    if is_reserved(name, language) or is_reserved(f"{name}_test", language):
        raise name_in_use(name)
    return name


def name_in_use(name: str) -> ArgumentError:
    return ArgumentError(
        f'The name {name!r} already has a meaning in the exported code. Choose another, such as "mpc".'
    )


def identifiers(prefix: str, names: Sequence[str], taken: Iterable[str] = (), language: str = "") -> list[str]:
    """An identifier for each name, which `language` does not reserve.

    Even where case is ignored, they differ from each other and from those `taken`.
    """
    used = {word.lower() for word in taken}
    chosen = []
    for position, name in enumerate(names):
        is_unnamed = re.fullmatch(r"[udy](\[\d+\])?", name)
        words = "" if is_unnamed else "_".join(re.findall("[A-Za-z0-9]+", _ascii(name)))
        stem = f"{prefix}_{words[:_LONGEST].rstrip('_') or position}"
        identifier, number = stem, 1
        while identifier.lower() in used or (language and is_reserved(identifier, language)):
            number += 1
            identifier = f"{stem}_{number}"
        used.add(identifier.lower())
        chosen.append(identifier)
    return chosen


def comment(text: str) -> str:
    """The text on one line, with nothing that could end a comment or start a pragma, an escape or a trigraph."""
    return re.sub(r"[^A-Za-z0-9 .,:;_+\-=%#/()\[\]]", "_", _ascii(text))[:80]


def _ascii(text: str) -> str:
    """Accents are dropped, and any other character that is not ASCII becomes an underscore."""
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return "".join(letter if letter.isascii() else "_" for letter in letters)
