from pathlib import Path

import pytest

from rrtdm_cli.errors import InputError
from rrtdm_cli.storage import folders
from rrtdm_cli.storage.folders import building, private_path, recover


def publish(output, text):
    with building(output, output / "prep") as work:
        (work / text).write_text(text)


def files(folder):
    return [path.name for path in folder.iterdir() if not path.name.startswith(".")]


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_folder_is_replaced_whole(tmp_path, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(folders, "_exchange", lambda *_: False)
    publish(tmp_path, "old")
    publish(tmp_path, "new")
    assert files(tmp_path / "prep") == ["new"]
    assert not list(tmp_path.glob(".rrtdm/*/*"))


def test_a_kill_between_two_renames_is_undone(tmp_path):
    publish(tmp_path, "old")
    retired = private_path(tmp_path, "retired", tmp_path / "prep")
    retired.parent.mkdir()
    (tmp_path / "prep").rename(retired)
    recover(tmp_path, tmp_path / "prep")
    assert files(tmp_path / "prep") == ["old"]


def test_a_link_is_not_followed_or_replaced(tmp_path):
    publish(tmp_path / "other", "old")
    (tmp_path / "prep").symlink_to(Path("other/prep"))
    with pytest.raises(InputError, match="not made by rrtdm"):
        publish(tmp_path, "new")
    assert files(tmp_path / "other/prep") == ["old"]
