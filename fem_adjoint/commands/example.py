"""``example``: list the problems that come with the package, or copy one."""

import difflib
import re
import shlex
from pathlib import Path

from fem_adjoint.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# A wheel carries them inside the package, and a checkout beside it.
EXAMPLES = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent
_MESH = re.compile(rb"\.\./\.\./meshes/([\w.-]*\w)")
_TEXT = (".toml", ".py", ".md")


def example(name: str | None, folder: Path | None) -> int:
    programs = sorted([*EXAMPLES.glob("problems/*/problem.toml"), *EXAMPLES.glob("problems/*/*.py")])
    problems = {program.parent.name: program.parent for program in programs}
    if name is None:
        width = max(map(len, problems), default=0)
        for each, source in problems.items():
            readme = source / "README.md"
            heading = readme.read_text(encoding="utf-8").partition("\n")[0] if readme.exists() else ""
            print(f"{each:{width}}  {heading.lstrip('# ')}")
        print("\nCopy one with: fem-adjoint example NAME DIR")
        return 0
    if name not in problems:
        near = "".join(f" (did you mean {each}?)" for each in difflib.get_close_matches(name, problems, 1))
        raise InputError(f"there is no example {name!r}{near}; the examples are {', '.join(problems)}")

    folder = folder or Path(name)
    files = _standing_alone(problems[name])
    if taken := [str(path) for path in files if (folder / path).exists()]:
        raise InputError(f"{folder} already has {', '.join(taken)}; nothing was copied. Name another folder.")
    try:
        for path, content in files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    print(
        f"Copied {', '.join(map(str, files))} to {folder}. {shlex.quote(str(folder / 'README.md'))} says how to run it."
    )
    return 0


def _standing_alone(source: Path) -> dict[Path, bytes]:
    """The problem's files and the meshes that they name, with paths that hold inside the copy."""
    files = {}
    for path in sorted(source.rglob("*")):
        inside = path.relative_to(source)
        if not path.is_file() or any(part in ("out", "__pycache__") or part[0] == "." for part in inside.parts):
            continue
        content = path.read_bytes()
        if path.suffix in _TEXT:
            for mesh in _MESH.findall(content):
                files[Path(mesh.decode())] = (EXAMPLES / "meshes" / mesh.decode()).read_bytes()
            content = _MESH.sub(rb"\1", content).replace(f"problems/{source.name}/".encode(), b"")
        files[inside] = content
    return files
