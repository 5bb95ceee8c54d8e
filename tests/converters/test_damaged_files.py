"""The readers that have no such test of their own: a damaged file is read, or refused with an `InputError`."""

import json
import random

import pytest

from pp_tnep import InputError
from pp_tnep.converters import read_profiles, read_psse, read_study
from tests.converters.psse.test_psse import damaged
from tests.tables import nets

RAWX = {
    "caseid": {"fields": ["sbase", "basfrq"], "data": [100.0, 50]},
    "bus": {"fields": ["ide", "ibus", "baskv"], "data": [[3, 1, 100], [1, 2, 100]]},
    "generator": {"fields": ["ibus", "machid", "pt", "pb"], "data": [[1, 1, 90, 0]]},
    "acline": {"fields": ["ibus", "jbus", "ckt", "xpu", "rate1"], "data": [[1, 2, "B", 0.1, 70]]},
}
SAMPLES = {
    "case.rawx": (json.dumps({"network": RAWX}), read_psse),
    "load_mw.csv": (
        "time,0\n" + "".join(f"2030-01-13 0{hour}:00,{hour}.5\n" for hour in range(4)),
        lambda path: read_profiles({"load_mw": path}, nets.feeder()),
    ),
    "study.toml": (
        'format_version = 1\ngrid = "garver6"\n\n[n_minus_1]\nexempt = [["line",1],["line",2]]\n\n[costs]\nyears = 2\n',
        read_study,
    ),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused(name, tmp_path):
    (text, read), draw, refusals = SAMPLES[name], random.Random(0), []
    for content in (text, *(damaged(text, draw) for _ in range(12))):
        (tmp_path / name).write_text(content)
        try:
            read(tmp_path / name)
        except InputError as error:
            assert content != text
            refusals.append(str(error))
    assert refusals and all(name in message for message in refusals)


def test_rawx_with_a_comment_is_refused_as_json(tmp_path):
    (tmp_path / "case.rawx").write_text("// summer\n" + SAMPLES["case.rawx"][0])
    with pytest.raises(InputError, match="line 1, column 1: this is not valid JSON"):
        read_psse(tmp_path / "case.rawx")
