"""Each pair of features is refused by name, or checked. Two files let two cores share them."""

import pytest

from tests.combinations.checks import check_pair
from tests.combinations.pairs import half_of_the_pairs


@pytest.mark.parametrize("pair", half_of_the_pairs(0), ids="+".join)
def test_pair(pair):
    check_pair(pair)
