"""The tests keep to public names, so that they still hold when the package is rebuilt behind those."""

import re
from pathlib import Path

TESTS = Path(__file__).parent
PUBLIC_IMPORTS = "from ro_jax.cli import main\n", "from ro_jax.analysis.compare import Row\n"
PRIVATE = re.compile(
    r"(from|import) ro_jax\.(?!models\b)|from ro_jax import _|[\"']ro_jax\.\w+\.|(?<!qutip\.core)\._[a-z]"
)
"""A module within the package, or an attribute that begins with an underscore."""


def uses_private_names(path):
    lines = path.read_text().splitlines(keepends=True)
    return any(PRIVATE.search(line) for line in lines if line not in PUBLIC_IMPORTS)


def test_only_the_tests_of_internals_use_private_names():
    """The scripts in `stored_files` are records of how older releases wrote those files."""
    files = [path for path in TESTS.rglob("*.py") if "stored_files" not in path.parts and path != Path(__file__)]
    assert set(filter(uses_private_names, files)) == set((TESTS / "internals").glob("*.py"))
