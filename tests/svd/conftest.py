import pytest
from svd_layouts import LAYOUTS, scaled_down


@pytest.fixture
def small_is_large():
    with scaled_down():
        yield


@pytest.fixture(params=LAYOUTS)
def layout(request, small_is_large):
    return request.param


@pytest.fixture(params=[False, True], ids=["tall", "wide"])
def wide(request):
    return request.param
