"""An accuracy in 3D, and a tight one at hundreds of wavelengths."""

import exact_problems as exact
import pytest
from helpers import assert_met

BOTH_LEVELS = pytest.mark.parametrize("accuracy", [1e-2, 1e-4])


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3])
def test_a_sphere(accuracy, drawn):
    assert_met(*exact.sphere(drawn), accuracy)


@pytest.mark.parametrize(
    "name", ["hexagon", "l_shape", "slit", "hard_cylinder", "penetrable_cylinder", "room", "layers"]
)
def test_from_a_script(name, drawn):
    assert_met(*getattr(exact, name)(drawn), 1e-4)
