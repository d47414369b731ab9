import pytest

from jaxncc.theory import integration


@pytest.fixture(scope="module", autouse=True)
def hasty_compiler():
    """These tests use few points, so they would spend most of their time in the optimiser."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(integration._QUICK, "xla_backend_optimization_level", 0)
        patch.setattr(integration, "_programs", {})
        yield
