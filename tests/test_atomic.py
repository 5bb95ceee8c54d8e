import pytest

from pp_tnep import InputError
from pp_tnep.atomic import atomic_write, check_writable


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "plan.json").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_links_and_permissions_survive(tmp_path):
    (path := tmp_path / "plan.json").write_text("old")
    path.chmod(0o600)
    (link := tmp_path / "latest.json").symlink_to(path)
    with atomic_write(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o600)


@pytest.mark.parametrize(("name", "cause"), [("no/plan.json", "no folder"), (".", "a folder"), ("x" * 300, "too long")])
def test_what_cannot_be_written_is_found_beforehand(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)
    assert not list(tmp_path.iterdir())
