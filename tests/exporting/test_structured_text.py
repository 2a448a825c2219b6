"""The exported Structured Text, compiled with matiec, and its PLCopen XML."""

import re
from xml.etree import ElementTree

import pytest
from random_loops import draw
from targets import matiec, self_test_with_matiec

import fedctrl as fc
from fedctrl.exporting._structured_text import StructuredTextWriter

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")

KEYWORDS = {"inputVars": "VAR_INPUT", "outputVars": "VAR_OUTPUT", "tempVars": "VAR_TEMP", "localVars": "VAR"}


@pytest.mark.parametrize(("seed", "precision"), [(5, "double"), (12, "float"), (126, "double")])
def test_it_passes_its_test_vectors(seed, precision, tmp_path):
    matiec()
    case = draw(seed)
    fc.export(case.ctrl, tmp_path, "st", precision=precision, preview=("y_ref", "d"), force=True)
    assert self_test_with_matiec(tmp_path, "controller")[:2] == (True, 0)


def test_with_every_option_no_name_is_reserved_or_declared_twice(tmp_path):
    """The language ignores case, and the block holds the variables of all procedures."""
    fc.export(draw(126).ctrl, tmp_path, "st", force=True)
    names = re.findall(r"^    (\w+) :(?!=)", (tmp_path / "controller.st").read_text().lower(), re.MULTILINE)
    assert {"target_x", "nearest_x", "debt", "price"} < set(names)
    assert len(names) == len(set(names)) and not any(map(StructuredTextWriter.is_reserved, names))


@pytest.fixture(scope="module")
def oven(lag_controller, tmp_path_factory):
    folder = tmp_path_factory.mktemp("oven")
    ctrl = lag_controller(names=("step *) {x}", "dt // (* °C"), u_bounds=(-1, 1), y_bounds=(None, 1.5), price=1e-5)
    fc.export(ctrl, folder, "st", "oven")
    return folder


def imported(path):
    """The blocks of a PLCopen file as Structured Text, as a programming tool would read them."""
    lines = []
    for unit in ElementTree.parse(path).iterfind("{*}types/{*}pous/{*}pou"):
        lines.append(f"FUNCTION_BLOCK {unit.get('name')}")
        for section in unit.find("{*}interface"):
            lines.append(KEYWORDS[tag_of(section)] + (" CONSTANT" if section.get("constant") else ""))
            lines += [*map(declaration, section), "END_VAR"]
        lines += [unit.findtext("{*}body/{*}ST/{*}xhtml"), "END_FUNCTION_BLOCK"]
    return "\n".join(lines)


def tag_of(element):
    return element.tag.partition("}")[2]


def declaration(variable):
    kind = variable.find("{*}type")[0]
    initial = ", ".join(value.get("value") for value in variable.iterfind(".//{*}simpleValue"))
    if tag_of(kind) == "array":
        ranges = ", ".join(f"{size.get('lower')}..{size.get('upper')}" for size in kind.iterfind("{*}dimension"))
        name, initial = f"ARRAY[{ranges}] OF {tag_of(kind.find('{*}baseType')[0])}", initial and f"[{initial}]"
    else:
        name = kind.get("name", tag_of(kind))
    return f"{variable.get('name')} : {name}{initial and ' := '}{initial};"


def test_the_xml_holds_blocks_that_pass_too(oven):
    assert self_test_with_matiec(oven, "oven", imported(oven / "oven.xml"))[:2] == (True, 0)


def test_the_self_test_notices_a_wrong_table(oven):
    source = (oven / "oven.st").read_text() + (oven / "oven_test.st").read_text()
    damaged = re.sub(r"(OPTIMUM_GAIN : [^=]*= \[\s*)[^,]+", r"\g<1>0.7", source)
    passed, wrong_steps, _ = self_test_with_matiec(oven, "oven", damaged)
    assert not passed and wrong_steps > 0


def test_a_reset_forgets_the_run_so_far(oven):
    another_run = """tested.reset := FALSE;
        IF t = 0 THEN
            FOR k := 0 TO 20 DO
                tested(y_dt_C := 3.0, y_ref_dt_C := -1.0, u_applied_step_x := 0.9);
            END_FOR;
            tested.reset := TRUE;
        END_IF;
    """
    test = (oven / "oven_test.st").read_text().replace("IF NOT finished", f"{another_run}IF NOT finished")
    source = (oven / "oven.st").read_text() + test
    assert another_run in source and self_test_with_matiec(oven, "oven", source)[:2] == (True, 0)


def test_it_is_one_block_in_the_plain_language_of_the_standard(oven):
    text = (oven / "oven.st").read_text()
    code = re.sub(r"\(\*.*?\*\)", "", text, flags=re.DOTALL)
    assert text.isascii() and text.count("(*") == text.count("*)")
    assert code.count("END_FUNCTION_BLOCK") == 1 and not re.search(r"//|[{}]|\bFUNCTION\b|METHOD|POINTER", code)
    assert not re.search(r"(?<![\w.])\d+E", code, re.IGNORECASE), "a real number needs its decimal point"
    assert not [name for name in re.findall(r"(\w+) :(?!=)", code) if StructuredTextWriter.is_reserved(name)]
    assert "u_step_x :" in code and "y_dt_C :" in code
    assert "\n".join(text.partition("END_VAR\n\nIF")[2].splitlines()[:-2]) in imported(oven / "oven.xml")
