import pytest

from tests.backends.cuda import stand_in


@pytest.fixture
def cupy():
    with stand_in.installed() as module:
        yield module
