"""`tauprobe init`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from tauprobe.errors import InputError

_CATALOGUE = "Write DIR/study.toml for this table of light-curve fits, in place of the examples."
_SIMULATIONS = "The survey's own simulated fits, to correct by. Repeat it for several files."
_BLIND = "Hide the cosmology behind offsets from a new random key, which is written beside the study."


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")] = Path(),
    catalogue: Annotated[list[Path] | None, typer.Option(metavar="FILE", help=_CATALOGUE)] = None,
    simulations: Annotated[list[Path] | None, typer.Option(metavar="FILE", help=_SIMULATIONS)] = None,
    blind: Annotated[bool, typer.Option("--blind", help=_BLIND)] = False,
) -> None:
    """Write the example studies, or a study for your catalogue. Files that are there already are left as they are."""
    if (simulations or blind) and not catalogue:
        raise InputError(f"{'--simulations' if simulations else '--blind'} goes with --catalogue")
    try:
        first = (
            _write_study(folder, catalogue, simulations or [], blind)
            if catalogue
            else _write_examples(folder)
        )
    except OSError as error:
        what = "the study" if catalogue else "the examples"
        raise InputError(f"cannot write {what} to {folder}: {error.strerror}") from None
    print(f"Next: tauprobe run {first}")


def _write_examples(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for example in sorted((files("tauprobe.config") / "examples").iterdir(), key=lambda file: file.name):
        path = folder / example.name
        if path.exists():
            print(f"kept    {path}")
        elif example.is_file():
            path.write_bytes(example.read_bytes())
            print(f"written {path}")
    return folder / "two_population.toml"


def _write_study(folder: Path, catalogue: list[Path], simulations: list[Path], blind: bool) -> Path:
    from tauprobe.config.blinding import KEY_FILE, write_new_key
    from tauprobe.inputs.recommended.study import recommend

    if (path := folder / "study.toml").exists():
        raise InputError(
            f"{path} is there already, and was left as it is. Remove it, or choose another folder"
        )
    recommendation = recommend(catalogue, simulations, folder, blind)
    folder.mkdir(parents=True, exist_ok=True)
    if blind:
        done = "written" if write_new_key(folder / KEY_FILE) else "kept   "
        print(f"{done} {folder / KEY_FILE}: the blinding key. Keep a copy, since a blinded run needs it.")
    path.write_text(recommendation.text, encoding="utf-8")
    print(f"written {path}", "It assumes:", *(f"- {line}" for line in recommendation.assumptions), sep="\n")
    return path
