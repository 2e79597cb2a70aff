import pytest

from tests import fuzz

SEEDS = {
    "tables": 200,
    "sheets": 100,
    "sets": 60,
    "fields": 120,
    "analyses": 30,
    "chunks": 200,
    "metadata": 60,
}


@pytest.mark.parametrize("name", fuzz.TARGETS)
def test_damage_gives_nothing_but_a_data_error(tmp_path, name):
    assert dict(fuzz.escapes(fuzz.TARGETS[name](tmp_path), range(SEEDS[name]))) == {}
