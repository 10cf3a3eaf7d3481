"""Finding the three files of an SMPS model from any one of them, or from a list of them."""

from pathlib import Path

from opdsl.kernels.errors import FileError, InputError, MissingFileError
from opdsl.problems.formats.common.source import COMPRESSIONS, Source, format_suffix

SUFFIXES = {"core": (".cor", ".core"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch")}
LIST_SUFFIX = ".smps"
_MPS_SUFFIXES = (".mps", ".qps")


def role_of(path: Path) -> str | None:
    return next((role for role, own in SUFFIXES.items() if format_suffix(path) in own), None)


def is_core_by_its_neighbours(path: Path) -> bool:
    """An .mps file is a core if namesakes give all the rest. Beside a .cor it is an expansion."""
    try:
        roles = {role_of(file) for file in _beside(path) if _stem(file) == _stem(path)}
    except FileError:
        return False
    return format_suffix(path) in _MPS_SUFFIXES and roles - {None} == {"time", "stoch"}


def find_files(source: Source, given: dict[str, Path]) -> dict[str, Path]:
    """The file of each role. Those `given` by the user are not looked for."""
    if format_suffix(source.path) == LIST_SUFFIX:
        if source.head.strip():
            return _listed(source) | given
        core = _companion("core", source.path, None)  # an empty list names the model by its stem
        others = {
            role: given.get(role) or _companion(role, core, core) for role in ("time", "stoch")
        }
        return {"core": core, **others}
    own = role_of(source.path) or "core"
    if own in given:
        raise InputError(f"{source.path} is itself a {own} file, so it takes no other")
    found = {own: source.path, **given}
    for role in SUFFIXES:
        if role not in found:
            found[role] = _companion(role, source.path, found.get("core"))
    return found


def _listed(source: Source) -> dict[str, Path]:
    lines = [line.strip() for line in source.head.split("\n")]
    names = [line for line in lines if line and line[0] not in "*#"]
    if len(names) != len(SUFFIXES):
        raise source.error("it should name the core, time and stoch files, each on a line")
    files = [source.path.parent / name for name in names]
    by_suffix = {role_of(file) or "core": file for file in files}
    return by_suffix if len(by_suffix) == len(files) else dict(zip(SUFFIXES, files, strict=True))


def _companion(role: str, path: Path, core: Path | None) -> Path:
    """A namesake; else the one file whose name continues ours, or we its; else the only one."""
    files, stem = _beside(path), _stem(path)
    choices = [file for file in files if role_of(file) == role]
    cores = {_stem(file) for file in files if role_of(file) == "core"}
    if core is None:
        choices = choices or [file for file in files if format_suffix(file) in _MPS_SUFFIXES]
    else:
        cores.add(ours := _stem(core))
        owners = (_longest_prefix(_stem(file), cores) for file in choices)
        allowed = (ours,) if len(cores) > 1 else (ours, None)
        choices = [file for file, owner in zip(choices, owners, strict=True) if owner in allowed]
    nearest = _longest_prefix(stem, set(map(_stem, choices)))
    choices = [file for file in choices if _stem(file) == nearest] or choices
    # The same file may be there both plain and compressed.
    if len(set(map(_stem, choices))) == 1:
        return min(choices, key=lambda file: len(file.name))
    advice = "name the core file" if role == "core" else f"name one with --{role} ({role}=)"
    if choices:
        names = ", ".join(file.name for file in choices[:6]) + ", ..." * (len(choices) > 6)
        raise InputError(f"{path} has several {role} files beside it, {names}; {advice}")
    expected = path.name[: len(stem)] + SUFFIXES[role][0]
    raise MissingFileError(
        f"cannot read {path}: its {role} file, such as {expected}, is not beside it; {advice}"
    )


def _longest_prefix(stem: str, others: set[str]) -> str | None:
    return max((other for other in others if stem.startswith(other)), key=len, default=None)


def _stem(path: Path) -> str:
    return (Path(path.stem) if path.suffix.lower() in COMPRESSIONS else path).stem.lower()


def _beside(path: Path) -> list[Path]:
    """Hidden files are left out: some systems keep one beside every file."""
    try:
        return sorted(file for file in path.parent.iterdir() if not file.name.startswith("."))
    except OSError as error:
        raise FileError(f"cannot look beside {path}: {error.strerror or error}") from None
