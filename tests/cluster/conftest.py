from functools import cache
from types import SimpleNamespace

import pytest

import coordination
from tests.cluster.nodes import running_nodes
from tests.cluster.studies import case_of


@pytest.fixture(scope="package")
def nodes():
    """A head and one more node, ``second``, with one CPU each."""
    with running_nodes() as nodes:
        nodes.add()
        nodes.second = nodes.add()
        yield nodes


@pytest.fixture(scope="package")
def undisturbed(tmp_path_factory):
    """By study, the output folder of a run in-process and the size that its journal reached."""

    @cache
    def run(study):
        folder = tmp_path_factory.mktemp(study)
        result = coordination.run(case_of(study), workers=0, checkpoint=folder / "checkpoint")
        size = (folder / "checkpoint/gridcoord-answers.bin").stat().st_size
        result.save(folder / "out")
        assert result.status == "optimal"
        return SimpleNamespace(out=folder / "out", journal_bytes=size)

    return run
