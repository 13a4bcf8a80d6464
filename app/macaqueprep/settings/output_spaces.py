"""The values of `--output-spaces`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from macaqueprep.errors import UsageError

ANATOMY, RUN = "T1w", "func"
_ALIASES = {"anat": ANATOMY, "run": RUN, "bold": RUN, "boldref": RUN}  # fMRIPrep's
_FINEST_MM, _COARSEST_MM = 0.2, 5.0


def is_nmt(space: str) -> bool:
    """Symmetric or not."""
    return space.startswith("NMT31")


@dataclass(frozen=True)
class SpaceRequest:
    name: str
    voxel_size_mm: float | None = None  # None is the run's finest voxel size
    is_other: bool = False  # a further standard space, and not the call's template

    @property
    def is_template(self) -> bool:
        return self.name not in (ANATOMY, RUN)

    @property
    def entities(self) -> str:
        """The start of a file's name after the run's: empty, or like `space-T1w_`."""
        if self.name == RUN:
            return ""
        size = f"res-{self.voxel_size_mm:g}_".replace(".", "p") if self.voxel_size_mm else ""
        return f"space-{self.name}_{size}"


def parse_space(text: str) -> list[SpaceRequest]:
    """`NAME`, or a template's name with one or more of `:res-MM` and `:res-native`."""
    name, *options = text.split(":")
    name, requests = _ALIASES.get(name, name), []
    for option in options or ["res-native"]:
        match = re.fullmatch(r"res-(?:native|([0-9]+(?:[.p][0-9]{1,2})?)(?:mm)?)", option)
        size_mm = float(match[1].replace("p", ".")) if match and match[1] else None
        request = SpaceRequest(name, size_mm)
        is_sized_well = size_mm is None or (
            request.is_template and _FINEST_MM <= size_mm <= _COARSEST_MM
        )
        if not (match and name.isalnum() and is_sized_well):
            raise UsageError(
                f"--output-spaces does not know {text!r}. Give T1w, func, NMT31Sym, or "
                f"NMT31Sym:res-1.5 for voxels of 1.5 mm (from {_FINEST_MM} to {_COARSEST_MM:g})."
            )
        requests.append(request)
    return requests


def index_like_resolutions(text: str) -> list[int]:
    """Each `res-N` of a space that fMRIPrep would read as TemplateFlow's index, and we as mm."""
    matches = (re.fullmatch(r"res-([0-9]+)", option) for option in text.split(":")[1:])
    return [int(match[1]) for match in matches if match]


def resolve_spaces(texts: Sequence[str], template_space: str) -> list[SpaceRequest]:
    requests = dict.fromkeys(request for text in texts for request in parse_space(text))
    return [
        replace(request, is_other=request.is_template and request.name != template_space)
        for request in requests or [SpaceRequest(template_space)]
    ]


def model_space(texts: Sequence[str], template_space: str) -> SpaceRequest:
    """Confounds and results come from the first template space, even if none is asked for."""
    spaces = resolve_spaces(texts, template_space)
    own = (space for space in spaces if space.is_template and not space.is_other)
    return next(own, SpaceRequest(template_space))


def check_spaces(texts: Sequence[str], template_space: str, others: Sequence[str]) -> None:
    for request in resolve_spaces(texts, template_space):
        if request.is_other and request.name not in others:
            raise UsageError(
                f"--output-spaces names {request.name}, but the template is {template_space}. "
                f"Give {', '.join([template_space, *others])}, T1w or func, or add "
                f"--other-template {request.name}=IMAGE."
            )
