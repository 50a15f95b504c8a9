import pytest

from nmjax._util.atomic import atomic_write


def test_the_old_contents_stay_until_the_block_ends(tmp_path):
    path = tmp_path / "data"
    path.write_bytes(b"old")
    path.chmod(0o600)
    with atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new" and path.stat().st_mode & 0o777 == 0o600
    assert list(tmp_path.iterdir()) == [path]


def test_an_interruption_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "data"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_a_link_is_followed(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "data")
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "data").read_bytes() == b"new"


@pytest.mark.parametrize(("name", "remedy"), [("no/data", "Create it"), (".", "Give a file name")])
def test_an_impossible_path_names_the_remedy(tmp_path, name, remedy):
    with pytest.raises(OSError, match=remedy), atomic_write(tmp_path / name):
        pass
