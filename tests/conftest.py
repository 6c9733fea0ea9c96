import shutil

import pytest
from click.testing import CliRunner

from rrtdm_cli.cli.main import rrtdm as commands
from rrtdm_cli.machine.blas import hold_blas_to_one_thread

hold_blas_to_one_thread()


def _invoke(*arguments, status=0):
    result = CliRunner().invoke(commands, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert status == 1 or "Traceback" not in result.output
    return result


@pytest.fixture(scope="session")
def rrtdm():
    """Call the command line in this process, and check its exit status: `rrtdm("run", file, status=0).stderr`."""
    return _invoke


@pytest.fixture(scope="session")
def _evaluated_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluated")
    _invoke("simulate", "--cows", 150, "--seed", 1, folder)
    _invoke("run", folder / "evaluation.yaml")
    return folder


@pytest.fixture
def evaluated(_evaluated_once, tmp_path):
    """The parameter file of a small simulated population, with fresh results beside it, in a folder of its own."""
    return shutil.copytree(_evaluated_once, tmp_path / "Kühe 2024") / "evaluation.yaml"
