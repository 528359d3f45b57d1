"""The five papers' examples run to their end. Three compare with published figures, on the public data."""

import re

import pytest

from tests.fleets import ROOT, finish, start_python


@pytest.mark.parametrize("paper", ["cylinder", "measurement_error", "last_exit", "box_cox", "multimode"])
@pytest.mark.slow
def test_a_papers_example_prints_its_tables_and_draws_its_figure(paper, tmp_path, request, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    data = [] if paper in ("cylinder", "measurement_error") else [request.getfixturevalue("data_dir")]
    out, _ = finish(start_python(ROOT / "examples" / f"paper_{paper}.py", *data, "--out", tmp_path))
    assert len(re.findall(r"^\|.*\d.*\|$", out, re.MULTILINE)) > 3 and not re.search(
        r"\bnan\b", out, re.IGNORECASE
    )
    assert all(
        figure.stat().st_size > 20_000 for figure in list(tmp_path.glob("*.png")) or [tmp_path / "none"]
    )
