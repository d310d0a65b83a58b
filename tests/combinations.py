"""Fewer cases than a full product, for tests with three options or more."""

import itertools

import pytest

from tests.oracles import PAD_MODES

BOUNDARIES, REGULARIZERS = [*PAD_MODES, "unknown"], ["identity", "gradient", "laplacian"]


def all_pairs(**options):
    """Parametrise so that each value of an option meets each value of every other, as in a Latin square."""
    lists = [list(values) for values in options.values()]
    order = sorted(map(len, lists))[-3]
    places = itertools.product(*(range(len(values)) for values in lists))
    cases = [[values[at] for values, at in zip(lists, each, strict=True)] for each in places if sum(each) % order == 0]
    return pytest.mark.parametrize(list(options), cases)
