"""No benchmark replaces a published table or figure unless it is asked to."""

import argparse
import ast

import pytest

from benchmarks import common

SCRIPTS = sorted((common.ROOT / "benchmarks").glob("*/*.py"))


def test_only_publish_leads_to_the_published_file(tmp_path):
    parser = argparse.ArgumentParser()
    common.add_publish_option(parser)
    published = tmp_path / "results" / "table.csv"
    trials = tmp_path / "trials"
    assert common.destination(parser.parse_args([]), published, trials) == trials / "table.csv"
    assert common.destination(parser.parse_args(["--publish"]), published, trials) == published


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: f"{path.parent.name}.{path.stem}")
def test_a_script_reaches_the_published_folders_only_through_destination(script):
    tree = ast.parse(script.read_text(encoding="utf-8"))
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    guards = [call for call in calls if ast.unparse(call.func).endswith("destination")]
    guarded = {node for call in guards for node in ast.walk(call)}
    unguarded_lines = [
        node.lineno
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and node.id in ("RESULTS", "FIGURES") and node not in guarded
    ]
    assert not unguarded_lines, "pass the path through benchmarks.common.destination"
