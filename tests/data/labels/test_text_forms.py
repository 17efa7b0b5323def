"""Text as spreadsheets and Windows save it."""

import unicodedata
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vcm.core.errors import VcmError
from vcm.data.tables import parse_number
from vcm.data.text import CodePageWarning, decode, read_text, read_yaml
from vcm.report.curve_files import read_curves

CURVE = "qp,bpp,map,note\n22,0.5,31.5,caméra\n27,0.25,29,25 °C\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("größe, l\u2019été, 25 °C", "cp1252"),
        ("кошка\nсобака", "cp1251"),
        ("żółw, człowiek", "cp1250"),
        ("猫\n汽车\n行人", "gbk"),
        ("表示|ソフト", "cp932"),
        ("고양이,자동차", "cp949"),
        ("許功蓋 汽車", "cp950"),
    ],
)
def test_code_pages_are_guessed_aloud(tmp_path, text, encoding):
    (tmp_path / "names.txt").write_bytes(text.encode(encoding))
    with pytest.warns(CodePageWarning, match=r"names\.txt.*save it as UTF-8"):
        assert read_text(tmp_path / "names.txt") == text


@given(st.binary(max_size=30))
def test_any_bytes_are_decoded_or_refused(data):
    try:
        assert "\r" not in decode(data, "file").text
    except VcmError as error:
        assert str(error).startswith("file: ")


@pytest.mark.parametrize(
    "data",
    [
        CURVE.encode("cp1252"),
        CURVE.encode("mac_roman"),
        CURVE.encode().replace("°".encode(), b"\xb0"),
        CURVE.replace("caméra", "ポイント").replace(",", "|").encode("cp932"),
        CURVE.replace("caméra", "a\u2028b\x85c").encode(),
        f"```csv\n{CURVE}```\n".encode(),
        CURVE.replace("note\n", "note\n-,bit/px,%,\n").encode(),
        CURVE.replace("0.5", "\uff10\uff0e\uff15").replace("22,", "22.0,").encode(),
    ],
)
def test_a_curve_reads_alike_and_in_silence(tmp_path, data):
    (tmp_path / "a.csv").write_bytes(data)
    with warnings.catch_warnings(action="error"):
        (curve,), unit = read_curves(tmp_path / "a.csv")
    points = [(one.point, one.bpp, one.metrics) for one in curve.points]
    assert (unit, points) == ("bpp", [({"qp": 22}, 0.5, {"map": 31.5}), ({"qp": 27}, 0.25, {"map": 29})])


def test_a_guessed_name_that_is_used_warns_once(tmp_path):
    text = "codec,rate,map\n,kbps,%\ncaméra,1,2\ncaméra,2,3\n"
    (tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
    (tmp_path / "b.csv").write_bytes(unicodedata.normalize("NFD", text).encode())
    with pytest.warns(CodePageWarning) as caught:
        (curve,), unit = read_curves(tmp_path / "a.csv")
    assert (len(caught), curve.name, unit) == (1, "caméra", "kbit/s")
    assert read_curves(tmp_path / "b.csv")[0][0].name == "caméra"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1,250.5", 1250.5),
        ("-1.250,5", -1250.5),
        ("1\xa0250,5", 1250.5),
        ("1'250", 1250),
        ("1.250", 1.25),
        ("0,125", 0.125),
    ],
)
def test_thousands(text, value):
    assert parse_number(text, "here", decimal_comma=False) == value


@pytest.mark.parametrize("text", ["1,250", "1.250.5", "1,25.5", "1,250,5", "12 34"])
def test_doubtful_numbers(text):
    with pytest.raises(VcmError, match="here"):
        parse_number(text, "here", decimal_comma=False)


def test_yaml_typed_with_tabs_or_copied_from_a_page(tmp_path):
    (tmp_path / "a.yaml").write_text("val:\xa0images\nnames:\n\t0: dog\n\t1: cat\n", "utf-8")
    assert read_yaml(tmp_path / "a.yaml") == {"val": "images", "names": {0: "dog", 1: "cat"}}
    (tmp_path / "a.yaml").write_text("names:\n  - dog\n\t- cat\n")
    with pytest.raises(VcmError, match="line 3"):
        read_yaml(tmp_path / "a.yaml")
