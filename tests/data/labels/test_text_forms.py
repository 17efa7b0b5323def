"""Text as spreadsheets and Windows save it."""

import unicodedata
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vcm.core.errors import VcmError
from vcm.data.tables import parse_number
from vcm.data.text import read_json, read_names, read_xml, read_yaml, to_text
from vcm.report.curve_files import read_curves

CURVE = "qp,bpp,map,note\n22,0.5,31.5,caméra\n27,0.25,29,25 °C\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("größe", "cp1252"),
        ("кошка", "cp1251"),
        ("ψάρι", "cp1253"),
        ("ağaç", "cp1254"),
        ("狗", "gbk"),
        ("表示", "cp932"),
    ],
)
def test_a_name_in_a_code_page_is_refused(tmp_path, text, encoding):
    path = tmp_path / "names.txt"
    path.write_text(f"dog\n{text}\n", encoding)
    with pytest.raises(VcmError, match=r"names\.txt: cannot read .*UTF-8"):
        read_names(path)
    for marked in ("utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "utf-32"):
        path.write_text(f"\ufeffdog\r\n{text}\r\n", marked)
        assert read_names(path) == ["dog", text]


@given(st.binary(max_size=30))
def test_any_bytes_become_text(data):
    assert "\r" not in to_text(data)


@pytest.mark.parametrize(
    "data",
    [
        CURVE.encode("cp1252"),
        CURVE.encode("mac_roman"),
        CURVE.encode().replace("°".encode(), b"\xb0"),
        CURVE.replace("caméra", "ポイント").encode("cp932"),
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


def test_a_cell_that_is_used_must_be_legible(tmp_path):
    text = "codec,rate,map\n,kbps,%\ncaméra,1,2\ncaméra,2,3\n"
    (tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
    (tmp_path / "b.csv").write_bytes(unicodedata.normalize("NFD", text).encode())
    (tmp_path / "c.csv").write_text(CURVE.replace("caméra", "ポイント").replace(",", "|"), "cp932")
    for name in ("a.csv", "c.csv"):  # Half of the letter ポ is a bar.
        with pytest.raises(VcmError, match=rf"{name}: line .*UTF-8"):
            read_curves(tmp_path / name)
    assert read_curves(tmp_path / "b.csv")[1] == "kbit/s"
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


def _aliases(first, repeat):
    return f"a0: &a0 {first}\n" + "".join(f"a{n + 1}: &a{n + 1} {repeat.format(f'*a{n},' * 9)}\n" for n in range(12))


_ENTITIES = "".join(f'<!ENTITY a{n + 1} "{f"&a{n};" * 9}">' for n in range(12))


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_yaml, _aliases("[x]", "[{}]"), "aliases"),
        (read_yaml, _aliases("{x: 1}", "{{<<: [{}]}}"), "aliases"),
        (read_yaml, "a: &a [*a]", "nested"),
        (read_yaml, "a: " + "[" * 200 + "]" * 200, "nested"),
        (read_yaml, "- " * 5000, "nested"),
        (read_yaml, "day: 2024-13-45", "not valid YAML"),
        (read_json, "[" * 100_000, "nested"),
        (read_json, "9" * 5000, "not valid JSON"),
        (read_xml, "<a>" * 100_000 + "</a>" * 100_000, "nested"),
        (read_xml, f'<!DOCTYPE a [<!ENTITY a0 "{"x" * 99}">{_ENTITIES}]><a>&a12;</a>', "not valid XML"),
        (read_xml, '<?xml version="1.0" encoding="nonsense"?><a/>', "nonsense"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else None,
)
def test_files_that_would_exhaust_the_reader(tmp_path, read, text, cause):
    (tmp_path / "bad").write_text(text)
    with pytest.raises(VcmError, match=f"bad: .*{cause}"):
        read(tmp_path / "bad")


def test_yaml_with_ordinary_aliases_and_a_stray_byte_in_a_comment(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &a {x: 1}  # café\nb: {<<: *a, y: 2}\n", "cp1252")
    assert read_yaml(tmp_path / "a.yaml") == {"a": {"x": 1}, "b": {"x": 1, "y": 2}}
