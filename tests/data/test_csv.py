import csv
import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from compartments import read_counts
from compartments.data.csv import csv_text, write_csv


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", '=a"\r\n=b'])
def test_formulas_are_inert_wherever_they_stand(text):
    index = pd.MultiIndex.from_tuples([(text, -1)], names=[text, "n"])
    frame = pd.DataFrame({text: [text], "kind": pd.Categorical([text]), "x": [-2.5]}, index=index)
    safe = "'" + text
    rows = list(csv.reader(io.StringIO(csv_text(frame), newline="")))
    assert rows == [[safe, "n", safe, "kind", "x"], [safe, "-1", safe, safe, "-2.5"]]
    assert frame.iloc[0, 0] == text


@given(st.floats(allow_nan=False))
def test_numbers_lose_nothing(number):
    assert float(csv_text(pd.DataFrame({"x": [number]})).split()[1]) == number


def test_a_written_table_reads_back(tmp_path):
    days = pd.date_range("2020-03-13", periods=3, name="date")
    counts = read_counts(pd.DataFrame({"décès": [1, None, 1 / 3]}, index=days))
    write_csv(counts, tmp_path / "new" / "counts.csv")
    pd.testing.assert_frame_equal(read_counts(tmp_path / "new" / "counts.csv"), counts)
