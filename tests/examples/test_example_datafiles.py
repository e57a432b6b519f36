"""The readers give the clean file's result for files as people save them, and name what is wrong with bad ones."""

import json
from pathlib import Path

import pytest
from plumbing.datafiles import DataError, read_polls, read_thefts

SHARED = Path(__file__).parents[3] / "shared" / "yardstick" / "data"
CLEAN = "ANO_BO,mes,dia,Period2,case_count,note\n2017,1,1,manhã,0,a\n2017,2,7,night,12,b\n2018,12,3,manhã,7,c\n"
ROWS = {
    "count": [0, 12, 7],
    "year": [2017, 2017, 2018],
    "month": [1, 2, 12],
    "weekday": [1, 7, 3],
    "period": ["manhã", "night", "manhã"],
}
VARIANTS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]},
    "semicolons": CLEAN.replace(",", ";").encode(),
    "tabs in utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "carriage returns": CLEAN.replace("\n", "\r").encode(),
    "upper case": CLEAN.upper().encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n").encode(),
    "markdown fence": f"```csv\n{CLEAN}```\n".encode(),
    "title": ('"Thefts, by year; 2017 on\n\n' + CLEAN).encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(";12;b", ";12,0;b").encode(),
    "english headers": CLEAN.replace("ANO_BO,mes,dia,Period2,case_count", "Year,Month,Weekday,Period,Count").encode(),
    "repeated header": CLEAN.replace("2018", CLEAN.split("\n")[0] + "\n2018").encode(),
}
POLLS = {
    "y": [1, 0, 1],
    "black": [0, 1, 0],
    "female": [1, 1, 0],
    "age": [1, 4, 2],
    "edu": [2, 3, 4],
    "state": [2, 1, 2],
}
STATES = {"region": [5, 3], "v_prev": [0.25, 0.5]}
POLLS_TABLE = "Y;Black;Female;Age;Edu;State;Region;V.Prev\n1;0;1;1;2;9;3;0,5\n0;1;1;4;3;4;5;0,25\n1;0;0;2;4;9;3;0,5\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_clean_result(saved, variant):
    assert read_thefts(saved(VARIANTS[variant])).to_dict("list") == ROWS


@pytest.mark.parametrize(
    "content, message",
    [
        ("Title\n" + CLEAN.replace("case_count", "cases"), "row 2: the header has no column 'case_count'"),
        ("Title\n\n" + CLEAN.replace(",12,b", ",-1,b"), "row 5: case_count is '-1'"),
        (CLEAN.replace(",12,b", ",1.5,b"), "row 3: case_count is '1.5'"),
        (CLEAN.replace(",12,b", ",1.000,b"), "row 3: case_count is '1.000'.*thousands"),
        (CLEAN.replace(",12,b", ",,b"), "row 3: case_count is ''"),
        (CLEAN.replace(",12,b", ",1,200,b"), "row 3: more cells"),
        (CLEAN.replace("2018,12", "2018,13"), "row 4: mes is '13'.*from 1 to 12"),
        (CLEAN.replace("night", "NA"), "row 3: Period2 is 'NA'"),
        (CLEAN.replace("night", '"night'), "quotation mark"),
        (CLEAN.replace("note", "MES"), "two columns are named 'mes'"),
        (CLEAN.split("\n")[0], "no rows"),
        (CLEAN.split("\n", 1)[1], "no header row"),
        ("", "empty"),
        (CLEAN.encode().replace(b"night", b"n\xe9ght"), "row 3: a byte is not valid utf-8"),
        (CLEAN.replace("night", "ni\0ght"), "row 3: a NUL"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_table_is_explained(saved, content, message):
    with pytest.raises(DataError, match=message):
        read_thefts(saved(content))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(DataError, match="absent.csv: No such file"):
        read_thefts(tmp_path / "absent.csv")


@pytest.mark.parametrize("content", [json.dumps(POLLS | STATES), json.dumps(POLLS | STATES).upper(), POLLS_TABLE])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_polls_from_json_and_from_a_table_agree(saved, content, encoding):
    people, states = read_polls(saved(content.encode(encoding)))
    assert (people.to_dict("list"), states.to_dict("list")) == (POLLS, STATES)


@pytest.mark.parametrize(
    "content, message",
    [
        (json.dumps(POLLS), "no list of values named 'region'"),
        (json.dumps(POLLS | STATES | {"state": [2, 3, 1]}), "entry 2: state is '3'.*from 1 to 2"),
        (json.dumps(POLLS | STATES | {"y": [1, 0, None]}), "entry 3: y is"),
        (json.dumps(POLLS | STATES | {"age": [1]}), "'age' has 1 values, 'y' 3"),
        ('{\n"y": [1,', "line 2: not valid JSON"),
        (POLLS_TABLE.replace("4;9;3", "4;9;2"), "row 4: region or v_prev differs"),
    ],
)
def test_bad_polls_are_explained(saved, content, message):
    with pytest.raises(DataError, match=message):
        read_polls(saved(content))


@pytest.mark.skipif(not SHARED.exists(), reason="the published data files are not in ../shared")
def test_the_published_files():
    rows = read_thefts(SHARED / "sao_paulo_thefts.csv")
    assert (len(rows), rows["period"].nunique(), rows["year"].min(), rows["year"].max()) == (4703, 8, 2017, 2023)

    people, states = read_polls(SHARED / "election88.json")
    assert (len(people), len(states)) == (2015, 51)
    # The model derives this index, which the file also holds.
    derived = (people["age"] - 1) * 4 + people["edu"]
    assert derived.tolist() == json.loads((SHARED / "election88.json").read_text())["age_edu"]
