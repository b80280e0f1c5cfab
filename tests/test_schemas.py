import json
import tomllib

import jsonschema
import pytest

from qkdpp.schemas import schemas
from tests.support.daemon import fields
from tests.support.data import DATA, ROOT


def validator(name):
    return jsonschema.Draft202012Validator(
        json.loads((ROOT / "schemas" / f"{name}.schema.json").read_text())
    )


def test_the_files_are_what_the_models_give():
    stored = {path.name: json.loads(path.read_text()) for path in (ROOT / "schemas").iterdir()}
    assert stored == schemas(), "run make schemas"


def test_device_files_fit():
    for path in DATA.glob("*/*.toml"):
        device = tomllib.loads(path.read_text())
        validator("device").validate(device)
    assert not validator("device").is_valid(device | {"securty": {}})


@pytest.mark.parametrize("wrong", [{"pulses": 0}, {"party": "eve"}, {"x_errors": {"a": -1}}])
def test_reports_fit(wrong):
    validator("report").validate(fields())
    assert not validator("report").is_valid(fields(**wrong))


def test_the_daemons_decisions_fit(lab):
    _, peer = lab.start()
    answers = [
        peer.decide(),
        peer.ask(fields(2), fields(2, "bob", ec_bits=1)),
        peer.ask(fields(v=2)),
    ]
    assert [answer["status"] for answer in answers] == ["key", "abort", "rejected"]
    for answer in answers:
        del answer["body"]
        validator("decision").validate(answer)
