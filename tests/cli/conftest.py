import pytest

from compartments.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder, and gives its status and what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        output, errors = capsys.readouterr()
        code = stopped.value.code
        return (1, output, errors + code) if isinstance(code, str) else (code or 0, output, errors)

    return run
