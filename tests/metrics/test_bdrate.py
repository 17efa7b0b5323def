import json

import bjontegaard
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vcm import bd_rate
from vcm.metrics.bdrate import monotonic_cubic, pareto_front

ANCHOR = [(0.1, 20.5), (0.2, 24.5), (0.4, 27.0), (0.8, 28.0)]
CLEAN = "bpp,map\n" + "".join(f"{rate},{accuracy}\n" for rate, accuracy in ANCHOR)
rising = st.lists(st.tuples(st.floats(0.05, 1), st.floats(1.1, 5)), min_size=4, max_size=7).map(
    lambda steps: np.cumsum(steps, 0)
)


@pytest.mark.filterwarnings("ignore:Insufficient curve overlap")
@given(rising.filter(lambda curve: curve[0, 1] < 4), rising.filter(lambda curve: curve[0, 1] < 4))
def test_equals_the_bjontegaard_package(anchor, test):
    expected = bjontegaard.bd_rate(*anchor.T, *test.T, method="pchip", require_matching_points=False)
    assert bd_rate(anchor.tolist(), test.tolist()).bd_rate == pytest.approx(expected, abs=1e-7)


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(0, 9)), min_size=1, max_size=15))
def test_the_front_rises_and_dominates_the_rest(points):
    front = [points[index] for index in pareto_front(points)]
    assert (np.diff(front, axis=0) > 0).all()
    assert all(any(rate <= r and accuracy >= a for rate, accuracy in front) for r, a in points)


@pytest.mark.parametrize(
    ("test", "figure", "said"),
    [
        ([(0.1, 24.5)], -50, "single accuracy"),
        ([(0.05, 20.5), (0.1, 24.5), (0.2, 27), (0.4, 28), (0.8, 28)], -50, "saturated"),
        ([(0.05, 20.5), (0.1, 24.5), (0.15, 23), (0.2, 27), (0.4, 28)], -50, "not monotonic"),
        ([(0.1, 30), (0.2, 31)], None, "do not overlap"),
        ([(0.1, float("nan")), (0, 25)], None, "no usable point"),
    ],
)
def test_awkward_curves_give_a_warning_or_a_reason(test, figure, said):
    result = bd_rate(ANCHOR, test)
    assert result.bd_rate == pytest.approx(figure)
    assert said in (result.reason or " ".join(result.warnings))


def test_the_cubic_fit_rises_bends_down_and_stays_close():
    points = [(0.05, 20), (0.1, 24.5), (0.2, 27.4), (0.4, 27.1), (0.8, 28.2), (1.6, 28.0)]
    fitted = np.array(monotonic_cubic(points))[:, 1]
    assert (np.diff(fitted) >= 0).all() and (np.diff(fitted, 2) <= 1e-5).all()
    steps, accuracies = np.arange(6), np.array(points)[:, 1]
    by_hand = 28.1 - 8.1 * (1 - steps / 5) ** 3  # Also a rising, concave cubic.
    assert np.square(fitted - accuracies).sum() < np.square(by_hand - accuracies).sum()
    exact = list(zip(np.array(points)[:, 0], by_hand, strict=True))
    assert np.array(monotonic_cubic(exact))[:, 1] == pytest.approx(by_hand, abs=1e-3)
    assert "cubic was fitted" in bd_rate(ANCHOR, points, "cubic").warnings[0]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN + "Average," * CLEAN.split()[0].count(",") + "1\n", "utf-8"),
        (CLEAN.replace("\n", "\r\n").replace(",", "\t"), "utf-16"),
        ("My results\n\n" + CLEAN.upper().replace(",", ";").replace(".", ",") + ";\n", "utf-8"),
        ("Dataset,qp,avg_bpp,end_accuracy\n" + "".join(f"a,{n},{r},{a}\n" for n, (r, a) in enumerate(ANCHOR)), "utf-8"),
        (
            "codec,point,bpp,metric,value\nuncompressed,,24,map,29\n"
            + "".join(f"a,q={r},{r},map,{a}\na,q={r},{r},map50,1\n" for r, a in ANCHOR),
            "utf-8",
        ),
    ],
)
def test_curve_files_as_people_save_them(cli, tmp_path, text, encoding):
    (tmp_path / "anchor.csv").write_bytes(text.encode(encoding))
    (tmp_path / "test.csv").write_text("bpp,map\n" + "".join(f"{rate / 4},{accuracy}\n" for rate, accuracy in ANCHOR))
    answer = json.loads(cli("bdrate", tmp_path / "anchor.csv", tmp_path / "test.csv", "--json").out)
    assert (answer["bd_rate"], answer["overlap"], answer["metric"]) == (pytest.approx(-75), [20.5, 28], "map")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace(".", ","), "decimal comma"),
        ("bpp,map\n0.1,high\n", "line 2"),
        ('bpp,map\n"1,234",20\n', "ambiguous"),
        ("size,map\n1,2\n", "no header"),
        ("kbps,map\n1,2\n", "kbit/s"),
        ("bpp,psnr\n1,2\n", "has no map"),
        ("codec,bpp,map\na,1,2\nb,1,2\n", "--test"),
        ("bpp,map\n1,80\n2,90\n", "do not overlap"),
    ],
)
def test_curve_files_that_cannot_be_compared(cli, tmp_path, text, cause):
    (tmp_path / "anchor.csv").write_text(CLEAN)
    (tmp_path / "test.csv").write_text(text)
    cli("bdrate", tmp_path / "anchor.csv", tmp_path / "test.csv").refused(1, "test.csv", cause)
