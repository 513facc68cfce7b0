"""Marking the files that students hand in. Their models run in another process, which can be stopped."""

import collections
import csv
import dataclasses
import functools
import importlib.util
import io
import multiprocessing
import multiprocessing.pool
import os
import re
import signal
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.files.writing import cell
from sthybrid.formulas.tokens import normal
from sthybrid.modelfiles import library
from sthybrid.modelfiles.reading import source_of
from sthybrid.teaching import homework
from sthybrid.teaching.homework import RIGHT, Exercise, Submission, Task

_BESIDE = library.FOLDER.parent  # a wheel holds the lessons beside the models
LESSONS = _BESIDE / "lessons" if (_BESIDE / "lessons").is_dir() else _BESIDE / "examples" / "lessons"
_LONGEST_CELL = 500


@dataclass(frozen=True)
class Row:
    """The marks of one file. `model` is None if the file could not be marked at all."""

    file: str
    submission: Submission = Submission()
    exercises: Sequence[bool] = ()
    model: bool | None = None
    remark: str = ""


class Marker:
    """Marks files by the lessons in a folder. Use it in `with`."""

    def __init__(self, folder: Path, lesson: str | None, seconds: float) -> None:
        self._lessons = {path.stem: path.resolve() for path in sorted(folder.glob("[0-9]*.py"))}
        if not self._lessons:
            raise ModelError(f"{folder} holds no lesson. A lesson is a file with a name such as 1_zeno.py.")
        if lesson is not None:
            self._path(lesson)
        self._lesson = lesson
        self._seconds = seconds
        self._pool: multiprocessing.pool.Pool | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.terminate()
        self._pool = None

    def row(self, path: Path, label: str) -> Row:
        submission = Submission()
        try:
            if not path.is_file():  # to open a pipe could take for ever
                raise ModelError("This is not an ordinary file.")
            text = source_of(str(path))[0]
            submission = Submission.read(text)
            lesson = self._path(self._lesson_of(submission))
        except ModelError as error:
            return Row(label, submission, remark=str(error).removeprefix(f"{path}: "))
        submission = Submission(lesson.stem, submission.name, submission.replies)
        exercises = enumerate(_homework(lesson)[0], start=1)
        marks = [exercise.mark(submission.replies.get(k, "")) == RIGHT for k, exercise in exercises]
        return Row(label, submission, marks, *self._model_mark(lesson, text))

    def _lesson_of(self, submission: Submission) -> str:
        if self._lesson and submission.lesson not in ("", self._lesson):
            raise ModelError(f"This file is for the lesson {submission.lesson!r}, and not {self._lesson!r}.")
        if submission.lesson:
            return submission.lesson
        if submission.replies and self._lesson:
            return self._lesson
        message = "This file does not begin with a comment that names its lesson, such as '# Lesson: 3_zeno'."
        if submission.replies:
            message += " Name the lesson with --lesson."
        raise ModelError(message)

    def _path(self, lesson: str) -> Path:
        if lesson not in self._lessons:
            raise ModelError(f"There is no lesson {lesson[:60]!r}. {suggestion(lesson[:60], self._lessons)}")
        return self._lessons[lesson]

    def _model_mark(self, lesson: Path, text: str) -> tuple[bool, str]:
        if self._pool is None:
            self._pool = multiprocessing.get_context("spawn").Pool(1, _follow_parent)
        self._pool.apply(_prepare, (lesson,))  # starting up is not charged to the student
        try:
            return self._pool.apply_async(_mark_model, (lesson, text)).get(self._seconds)
        except multiprocessing.TimeoutError:  # a process that has crashed gives no answer either
            self.__exit__()
            return False, f"The model gave no result within {self._seconds:g} s, and was stopped."


@functools.cache
def _homework(lesson: Path) -> tuple[list[Exercise], Task]:
    """What the lesson's cell named `homework` defines."""
    sys.path.insert(0, str(lesson.parent))
    try:
        spec: Any = importlib.util.spec_from_file_location(lesson.stem, lesson)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        found = module.homework.run()[1]
        return found["exercises"], found["task"]
    except Exception as error:
        raise ModelError(
            f"{lesson} needs a cell named homework that defines exercises and task. It gave {error!r}."
        ) from error
    finally:
        sys.path.remove(str(lesson.parent))


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None  # this runs in a worker of the pool

    def end_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _prepare(lesson: Path) -> None:
    _homework(lesson)
    importlib.import_module("sthybrid.core.simulation")


def _mark_model(lesson: Path, text: str) -> tuple[bool, str]:
    try:
        result = homework.run(text)
        fault = _homework(lesson)[1].fault(result)
        if fault is None:
            return True, ""
        if result.status != "finished":
            fault += f" {result.message}"
        return False, fault
    except ModelError as error:
        return False, str(error).partition("\n")[0]
    except Exception as error:  # whatever one student's model does, the others must get their marks
        return False, repr(error)


def with_remarks_on_names(rows: Sequence[Row]) -> list[Row]:
    """Marks that belong to nobody, or that one student would get twice, need the lecturer's eye."""
    files = collections.defaultdict(list)
    author = lambda row: (
        row.submission.lesson,
        *sorted(re.findall(r"\w+", normal(row.submission.name).casefold())),
    )
    for row in rows:
        files[author(row)].append(row.file)

    def remarked(row: Row) -> Row:
        others = [file for file in files[author(row)] if file != row.file]
        if row.model is None or (row.submission.name and not others):
            return row
        if row.submission.name:
            remark = f"The same student handed in {', '.join(others)}."
        else:
            remark = "The file has no name."
        return dataclasses.replace(row, remark=f"{remark} {row.remark}".strip())

    return list(map(remarked, rows))


def csv_of(rows: Sequence[Row]) -> str:
    """A point for each exercise and one for the model, and then what the student wrote."""
    numbers = range(1, 1 + max(len(row.exercises) for row in rows))
    header = ["file", "name", "lesson", "points", "out_of", *(f"exercise_{k}" for k in numbers), "model"]
    header += [*(f"answer_{k}" for k in numbers), "remark"]
    text = io.StringIO()
    writer = csv.DictWriter(text, header, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        own = row.submission
        words = {"file": row.file, "name": own.name, "lesson": own.lesson, "remark": row.remark}
        words |= {f"answer_{k}": reply for k, reply in own.replies.items() if k in numbers}
        marks = {f"exercise_{k}": int(mark) for k, mark in enumerate(row.exercises, start=1)}
        if row.model is not None:
            marks["model"] = int(row.model)
            marks |= {"points": sum(marks.values()), "out_of": len(marks)}
        writer.writerow({key: cell(homework.one_line(x)[:_LONGEST_CELL]) for key, x in words.items()} | marks)
    return text.getvalue()
