import pytest

from tests.support import manifests
from tests.support.fallbacks import fall_back


@pytest.fixture
def render(pytestconfig):
    if not manifests.kustomize_is_available():
        fall_back(pytestconfig, "Go is not installed", "the Kubernetes manifests were not built")
        pytest.skip("needs Go, to install kustomize")
    return manifests.render
