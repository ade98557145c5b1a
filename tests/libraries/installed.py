from importlib.util import find_spec

import pytest

MISSING = [name for name in ("pypfopt", "skfolio", "riskfolio", "cvxportfolio") if not find_spec(name)]


def needs_libraries():
    """Skip the module. `importorskip` would import skfolio before `fw.register` has run."""
    if MISSING:
        pytest.skip(f"needs the libraries extra, for {', '.join(MISSING)}", allow_module_level=True)
