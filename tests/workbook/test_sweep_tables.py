"""The tables of a sweep's points, gathered."""

import pandas as pd
import pytest

import dmlib
from dmlib.workbook.sweep_tables import gathered, store_tables


def points_with(tmp_path, parameter, names_by_value):
    points = {}
    for i, (value, names) in enumerate(names_by_value.items()):
        (tmp_path / str(i) / "figures").mkdir(parents=True)
        for name in names:
            (tmp_path / str(i) / "figures" / f"{name}.csv").write_text(f"x\n{i}")
        points[tmp_path / str(i)] = {parameter: value}
    return points


@pytest.mark.parametrize(
    "names_by_value, whole",
    [
        ({m: [f"fig3_sigma_{m}gev", "fig4_sigma_25gev"] for m in (100, 25, 8.5)}, "fig3_sigma"),
        ({m: [f"fig3_{m}gev_100kev"] for m in (100, 3)}, "fig3_100kev"),
        ({s: [f"limit_{s:g}"] for s in (1e-44, 2e-45, -1)}, "limit"),
        ({h: [f"bias_{h}"] for h in ("dark_disk", "paper")}, "bias"),
        ({t: [f"{t}_bias"] for t in ("Ge76", "Xe")}, "bias"),
        ({m: [f"bias{m}"] for m in (1, 2)}, "biasX"),
    ],
)
def test_a_figure_named_after_a_swept_value_gives_one_table(tmp_path, names_by_value, whole):
    tables = gathered(points_with(tmp_path, "p", names_by_value))
    assert tables[whole].values.tolist() == [[v, i] for i, v in enumerate(names_by_value)]
    assert set(tables) == {whole}.union(*names_by_value.values())


def test_two_figures_of_one_point_are_not_joined(tmp_path):
    names = ["sigma_25gev", "sigma_100gev", "fig1_a", "fig2_a"]
    assert set(gathered(points_with(tmp_path, "seed", {1: names, 2: names}))) == set(names)


def test_the_tables_of_an_earlier_sweep_are_set_aside(tmp_path):
    table = pd.DataFrame({"x": [1]})
    store_tables({"kept": table, "gone": table}, tmp_path, "mine", {})
    store_tables({"of_another": table}, tmp_path, "another", {})
    store_tables({"kept": 2 * table}, tmp_path, "mine", {})
    assert {path.stem for path in tmp_path.glob("*.csv")} == {"kept", "of_another"}
    assert (tmp_path / "earlier" / "gone.csv").read_text() == "x\n1\n"


def test_another_notebooks_table_of_the_same_name_is_kept(tmp_path):
    store_tables({"bias": pd.DataFrame({"x": [1]})}, tmp_path, "15_template", {})
    with pytest.warns(dmlib.DataWarning, match="from a sweep of 15_template"):
        store_tables({"bias": pd.DataFrame({"x": [2]})}, tmp_path, "21_copy", {})
    store_tables({}, tmp_path, "15_template", {})
    assert (tmp_path / "bias.csv").read_text() == "x\n2\n"
    assert (tmp_path / "earlier" / "bias of 15_template.csv").read_text() == "x\n1\n"


def test_text_comes_back_as_it_was_and_an_empty_table_is_passed_over(tmp_path):
    points = points_with(tmp_path, "seed", {1: [], 2: []})
    for place, rows in zip(points, [[{"text": "+13, +21%"}], []], strict=True):
        dmlib.display.show_table(pd.DataFrame(rows), "t", place / "figures")
    assert gathered(points)["t"].values.tolist() == [[1, "+13, +21%"]]
