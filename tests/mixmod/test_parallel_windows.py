"""The ordered, bounded map over windows."""

import pytest
import torch

from mixmod.images._parallel import map_windows


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_results_keep_their_order_and_few_windows_are_read_ahead(two_threads):
    read = []
    results = map_windows(lambda span: read.append(span) or span, lambda window: -window, range(100))
    for span, result in enumerate(results):
        assert result == -span and len(read) <= span + 6
    assert sorted(read) == list(range(100))


def test_an_error_in_a_window_is_raised_in_its_turn(two_threads):
    results = map_windows(int, lambda window: 6 // (3 - window), range(20))
    assert [next(results) for _ in range(3)] == [2, 3, 6]
    with pytest.raises(ZeroDivisionError):
        next(results)
