from rrtdm_cli.storage import checksums as module
from rrtdm_cli.storage.checksums import UserFiles, checksums


def test_every_byte_and_the_length_count(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_PIECE", 8)
    monkeypatch.setattr(module, "_BUFFER", 3)
    contents = [bytes(k) + b"x" + bytes(19 - k) for k in range(20)] + [bytes(k) for k in range(21)]
    paths = [tmp_path / str(k) for k in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    assert len(set(checksums(paths).values())) == len(contents)


def test_a_users_file_is_read_once(tmp_path, monkeypatch):
    path, files = tmp_path / "records", UserFiles()
    path.write_text("abc")
    first = files.checksums([path])
    monkeypatch.setattr(module, "_hash_piece", None)
    assert files.checksums([path, tmp_path / "none"]) == first | {tmp_path / "none": UserFiles.ABSENT}
