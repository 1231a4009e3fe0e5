import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from compartments.support.file_names import file_names


@given(st.sets(st.text(max_size=80) | st.text("aA./ ", max_size=3), max_size=8))
def test_each_label_gets_a_plain_name_of_its_own(labels):
    names = list(file_names(labels).values())
    assert len({name.casefold() for name in names}) == len(labels)
    assert all(0 < len(name.encode()) < 240 and not set(name) & set("./\\:\0") for name in names)


def test_a_name_that_windows_reserves_is_changed():
    assert file_names(["Con"])["Con"].startswith("Con-")


@pytest.mark.parametrize(
    "label", ["महाराष्ट्र", "தமிழ்நாடு", "เชียงใหม่", "ঢাকা", "مِصر", "Hue\u0302\u0301"]
)
def test_a_letter_keeps_its_marks(label):
    assert file_names([label]) == {label: label}


def test_labels_that_differ_in_their_marks_stay_apart():
    assert list(file_names(["पुणे", "पाणी", "\u0301a"]).values()) == ["पुणे", "पाणी", "_a"]
    composed, apart = file_names(["Gen\xe8ve", "Gene\u0300ve"]).values()
    assert unicodedata.normalize("NFC", apart) != composed
