import numpy as np
import pandas as pd
import pytest

import hdcov_dask as hd

DATA = hd.open_data(np.eye(5)).with_labels(
    age=[9, 18, 40, 100, None],
    band=[">60", "a", "b", None, "a"],
    seen=["2024-01-05", "2024-02-01", "2023-12-31", "2024-03-01", None],
    drawn=pd.date_range("2024", periods=5),
    **{"age>60": list("nnnyn")},
)


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("age>=18", "123"),
        ("age > 18", "23"),
        ("AGE<18", "0"),
        ("age<=18.0", "01"),
        ("age!=18", "023"),
        ("band!=a", "02"),
        ("band=>60", "0"),
        ("age>60=y", "3"),
        ("seen<2024-02-01", "02"),
        ("drawn>=2024-01-04", "34"),
        ({"age >": 9, "age <": 100}, "12"),
        ({"band !=": ["a", "b"]}, "0"),
    ],
)
def test_conditions(condition, kept):
    assert "".join(DATA.where(condition).samples.index) == kept


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("band<3", "'>60'"),
        ("age>old", "'old'"),
        ("age", "COLUMN=VALUE"),
        ("band!=c", "No sample has"),
    ],
)
def test_conditions_that_mean_nothing(condition, message):
    with pytest.raises(hd.DataError, match=message):
        DATA.where(condition)


def test_single_precision_labels_are_compared_as_they_are_written():
    data = hd.simulate.groups([4], 5).with_labels(dose=np.float32([0.1, 0.2, 0.3, 0.7]))
    kept = [data.where(one).shape[0] for one in ("dose>0.3", "dose>=0.7", "dose<=0.1", "dose=0.3")]
    assert kept == [1, 1, 1, 1]
