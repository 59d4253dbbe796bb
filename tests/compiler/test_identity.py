"""A state's identity, which look-ups compare by `is`."""

import copy
import pickle
from dataclasses import replace

import pytest

from qiskit_qvpde._compiler.identity import StateId, current, previous


@pytest.mark.parametrize(
    "again",
    [
        lambda name: StateId("u", False, "2′", None, 3),
        lambda name: replace(replace(name, link=0), link=3),
        lambda name: pickle.loads(pickle.dumps(name)),
        copy.deepcopy,
    ],
)
def test_equal_identities_are_one_object_however_they_are_made(again):
    name = StateId("u", stage="2′", link=3)
    assert again(name) is name
    assert str(name) == "u@2′#3"


def test_a_field_differs_from_its_start():
    assert len({current("u"), previous("u"), current("u").tangent, StateId("u")}) == 3
