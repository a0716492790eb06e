import json

import pytest

from pipeline.commands.cli import main


@pytest.fixture
def batch(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder. Gives its status, what it says of each input, and stderr."""

    def run(arguments):
        status = main(["batch", "--json", "--method=nlm", "--preset=fast", "--sigma=10", *arguments.split()])
        out, err = capsys.readouterr()
        return status, {image.pop("input"): image for image in json.loads(out)["images"]} if out else {}, err

    monkeypatch.chdir(tmp_path)
    return run
