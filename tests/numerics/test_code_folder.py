"""Trouble with the folder of compiled code costs an entry, and no more."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from ro_jax._numerics import code_folder
from ro_jax._numerics.code_folder import Folder, chosen_path


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "compiled", most_bytes=1000)


def test_the_folder_is_private_and_one_that_others_can_write_is_not_read(folder):
    folder.write("key", b"code")
    assert folder.read("key") == b"code" and folder.read("other") is None
    assert folder.path.stat().st_mode & 0o077 == 0
    folder.path.chmod(0o777)
    assert folder.read("key") is None


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-1], lambda old: old[:-1] + b"!"])
def test_a_damaged_entry_is_missed_and_replaced(folder, damage):
    folder.write("key", b"code")
    (file,) = folder.path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert folder.read("key") is None
    folder.write("key", b"code")
    assert folder.read("key") == b"code"


def test_the_entry_that_was_used_longest_ago_makes_room_and_other_files_stay(folder):
    folder.write("a", bytes(400))
    folder.write("b", bytes(400))
    (folder.path / "thesis.tex").write_bytes(bytes(2000))
    for file in folder.path.iterdir():
        os.utime(file, (0, 0))
    folder.read("a")
    folder.write("c", bytes(400))
    assert [key for key in "abc" if folder.read(key)] == ["a", "c"]
    assert (folder.path / "thesis.tex").exists()


def test_another_processor_has_its_own_entries(folder, monkeypatch):
    folder.write("key", b"code")
    monkeypatch.setattr(code_folder, "processor", lambda: "another")
    assert folder.read("key") is None


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EDQUOT])
def test_a_disk_that_refuses_leaves_no_file(folder, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "replace", refuse)
    folder.write("key", b"code")
    assert folder.read("key") is None and not list(folder.path.iterdir())


def test_a_folder_that_cannot_be_made_holds_nothing(tmp_path):
    (tmp_path / "file").touch()
    folder = Folder(tmp_path / "file" / "compiled")
    folder.write("key", b"code")
    assert folder.read("key") is None


def test_many_writers_at_once_give_whole_entries_or_none(folder):
    def job(number):
        key = str(number % 7)
        folder.write(key, 300 * key.encode())
        return folder.read(key) in (None, 300 * key.encode())

    with ThreadPoolExecutor(8) as jobs:
        assert all(jobs.map(job, range(400)))
    assert sum(file.stat().st_size for file in folder.path.iterdir()) <= folder.most_bytes


def test_the_place_follows_the_variable_then_the_platform(monkeypatch, tmp_path):
    assert chosen_path() is None
    monkeypatch.setenv("RO_JAX_CACHE", str(tmp_path / "mine"))
    assert chosen_path().is_relative_to(tmp_path / "mine")
    monkeypatch.delenv("RO_JAX_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert chosen_path().is_relative_to(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "missing"))
    assert chosen_path() is None
