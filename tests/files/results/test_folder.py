import itertools
import os
import shutil

import pytest

from fem_adjoint.errors import InputError
from fem_adjoint.files.results.folder import NAMES, ResultsFolder

OLD = {"summary.json": "old", "results.h5": "old", "report.html": "old"}
NEW = {"summary.json": "new", "results.h5": "new", "predicted.csv": "new"}


class Killed(BaseException):
    pass


def visible(path):
    return {name: (path / name).read_text() for name in NAMES if (path / name).exists()}


def drafted(path, files):
    folder = ResultsFolder(path)
    for name, text in files.items():
        (folder.draft / name).write_text(text)
    return folder


def publish(path, files):
    folder = drafted(path, files)
    folder.publish()
    folder.close()


def test_a_kill_at_any_step_leaves_one_runs_files_and_the_next_run_tidies_up(tmp_path, monkeypatch):
    seen = []
    for steps in itertools.count():
        path, left = tmp_path / str(steps), itertools.count(steps, -1)
        publish(path, OLD)
        (path / "notes.txt").write_text("mine")
        folder = drafted(path, NEW)

        def mortal(operation, left=left):
            def call(*arguments, **keywords):
                if next(left) <= 0:
                    raise Killed
                return operation(*arguments, **keywords)

            return call

        with monkeypatch.context() as patch:
            for name in ("replace", "link", "symlink", "unlink", "mkdir"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            try:
                folder.publish()
                break
            except Killed:
                os.close(folder._lock)
        seen.append(visible(path))
        ResultsFolder(path).close()
        assert visible(path) == seen[-1]
        assert sorted(os.listdir(path)) == sorted([*seen[-1], "notes.txt"])
        assert not any(each.is_symlink() for each in path.iterdir())
    assert visible(path) == NEW
    assert seen == [OLD] * seen.count(OLD) + [NEW] * seen.count(NEW) and OLD in seen and NEW in seen


def test_a_file_system_without_links_gets_the_same_files(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    publish(tmp_path, OLD)
    monkeypatch.setattr(os, "link", refuse)
    publish(tmp_path, NEW)
    assert visible(tmp_path) == NEW and sorted(os.listdir(tmp_path)) == sorted(NEW)


def test_a_second_run_an_input_and_a_file_in_the_way_are_refused(tmp_path):
    first = ResultsFolder(tmp_path)
    with pytest.raises(InputError, match="another run is writing"):
        ResultsFolder(tmp_path)
    first.close()
    with pytest.raises(InputError, match="would replace the input"):
        ResultsFolder(tmp_path, [tmp_path / "predicted.csv"])
    with pytest.raises(InputError, match="it is a file"):
        ResultsFolder(shutil.copy(__file__, tmp_path / "file"))
