"""Which file is which, in AFNI's NMT folders and in TemplateFlow's naming."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from macaqueprep.errors import UsageError
from macaqueprep.records.names import as_label
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.spatial.nifti import read_header
from macaqueprep.templates.model import PARTS

_PREFERRED_VOXEL_MM = 0.5  # as fine as most scans, at an eighth of the cost of 0.25 mm
_NMT_HEAD = re.compile(r"(NMT_v2\.\d_(a?sym)(?:_05mm|_fh)?)\.nii(?:\.gz)?")
NMT_LEVELS: dict[str, tuple[int | None, ...]] = {
    "CHARM": (1, 2, 3, 4, 5, 6),
    "SARM": (1, 2, 3, 4, 5, 6),
    "D99": (None,),
}


@dataclass(frozen=True)
class AtlasFile:
    atlas: str
    level: int | None
    image: Path
    table: Path | None
    frame: int = 0  # the level's place in a stacked image
    is_own: bool = False  # the user's, which may be on another grid


@dataclass(frozen=True)
class OtherTemplate:
    """A further standard space, which is reached by way of the template."""

    space: str
    head: Path | None  # None if its transforms are known
    atlases: tuple[AtlasFile, ...] = ()
    transforms: tuple[Path, ...] = ()  # from the template to it, and back

    def paths(self) -> list[Path]:
        return [*filter(None, [self.head]), *_paths_of(self.atlases), *self.transforms]


@dataclass(frozen=True)
class TemplateFiles:
    space: str
    head: Path
    brain_mask: Path
    tissues: Path | None
    hemispheres: Path | None
    atlases: tuple[AtlasFile, ...]
    priors: tuple[Path, ...] = ()  # of CSF, GM and WM, where there are no tissue labels
    remarks: tuple[str, ...] = ()
    meshes: tuple[Path, ...] = ()  # only if they are needed, and not among `paths`
    parts: tuple[Path, ...] = ()  # where the masks of `PARTS` would be; a template may lack them
    others: tuple[OtherTemplate, ...] = ()

    def paths(self) -> list[Path]:
        further = [*_paths_of(self.atlases), *filter(has_content, self.parts)]
        further += [path for other in self.others for path in other.paths()]
        return list(dict.fromkeys([*self.image_paths(), *further]))

    def image_paths(self) -> list[Path]:
        """All but the atlases."""
        images = (self.head, self.brain_mask, self.tissues, self.hemispheres, *self.priors)
        return list(filter(None, images))

    def missing(self) -> list[Path]:
        return [path for path in self.paths() if not has_content(path)]


def _paths_of(atlases: Iterable[AtlasFile]) -> list[Path]:
    return [path for entry in atlases for path in (entry.image, entry.table) if path]


def has_content(path: Path) -> bool:
    """TemplateFlow marks a file that it has not downloaded with an empty placeholder."""
    return path.is_file() and path.stat().st_size > 0


def find_template_files(folder: Path) -> TemplateFiles:
    if not folder.is_dir():
        raise UsageError(f"The template folder {folder} does not exist. Check --template-dir.")
    candidates = nmt_candidates(folder) or [
        files for place in _templateflow_folders(folder) for files in templateflow_candidates(place)
    ]
    if not any(has_content(files.brain_mask) for files in candidates):
        candidates = [
            f for f in _plain_candidates(folder) if "hemi" not in f.brain_mask.name
        ] or candidates
    if not candidates:
        raise UsageError(
            f"{folder} holds no template. Give --template-dir an unpacked NMT v2 folder, such as "
            "NMT_v2.0_sym, or a folder with one *_T1w.nii.gz and one *_mask.nii.gz."
        )
    if len(spaces := sorted({files.space for files in candidates})) > 1:
        raise UsageError(f"{folder} holds {' and '.join(spaces)}. Give the folder of just one.")
    if complete := [files for files in candidates if not files.missing()]:
        return nearest_preferred_resolution(complete, lambda files: files.head)
    missing = min((files.missing() for files in candidates), key=len)
    raise UsageError(
        f"The template in {folder} lacks {len(missing)} file(s), or they are empty: "
        f"{', '.join(path.name for path in missing[:4])}. Download and unpack it again."
    )


def nearest_preferred_resolution(
    candidates: Iterable[TemplateFiles], image_of: Callable[[TemplateFiles], Path]
) -> TemplateFiles:
    """Chosen by header, since `res-1` and `res-2` say nothing about millimetres."""

    def distance(files: TemplateFiles) -> tuple[float, int]:
        grid = read_header(image_of(files)).grid
        return round(abs(float(grid.voxel_size_mm.mean()) - _PREFERRED_VOXEL_MM), 2), sum(
            grid.shape
        )

    return min(candidates, key=distance)


def nmt_candidates(folder: Path) -> list[TemplateFiles]:
    """Each resolution in an unpacked NMT folder, or the one whose subfolder was given."""
    heads = (path for depth in ("", "*/", "*/*/") for path in folder.glob(f"{depth}NMT_v2*.nii*"))
    matches = ((head, _NMT_HEAD.fullmatch(head.name)) for head in sorted(heads))
    return [_nmt_files(head, match[1], match[2]) for head, match in matches if match]


def _nmt_files(head: Path, stem: str, symmetry: str) -> TemplateFiles:
    folder, extension = head.parent, head.name.removeprefix(stem)
    tables = folder.resolve().parent
    atlases = [
        AtlasFile(
            atlas,
            level,
            folder / f"{atlas}_in_{stem}{extension}",
            tables / f"tables_{atlas}" / f"{atlas}_key_{level}.txt",
            frame,
        )
        for atlas in ("CHARM", "SARM")
        for frame, level in enumerate(NMT_LEVELS[atlas])
    ]
    d99_image = folder / f"D99_atlas_in_{stem}{extension}"
    d99_table = tables / "tables_D99" / "D99_labeltable.txt"
    atlases.append(AtlasFile("D99", None, d99_image, d99_table))
    # Not every variant ships every atlas.
    absent = dict.fromkeys(entry.atlas for entry in atlases if not entry.image.exists())
    absent = {} if "CHARM" in absent else absent
    return TemplateFiles(
        space=f"NMT31{symmetry.capitalize()}",
        head=head,
        brain_mask=folder / f"{stem}_brainmask{extension}",
        tissues=folder / f"{stem}_segmentation{extension}",
        hemispheres=folder / "supplemental_masks" / f"{stem}_LR_brainmask{extension}",
        atlases=tuple(entry for entry in atlases if entry.atlas not in absent),
        parts=tuple(
            folder / "supplemental_masks" / f"{stem}_{name}{extension}"
            for name in ("cerebellum_mask", "ventricles")
        ),
        remarks=tuple(
            f"{folder.name} has no {name}, so no result has its regions." for name in absent
        ),
    )


def _templateflow_folders(folder: Path) -> list[Path]:
    """The folder itself, or the template in it if it is a whole TemplateFlow cache."""
    if (folder / "tpl-NMT31Sym").is_dir():
        return [folder / "tpl-NMT31Sym"]
    return [folder, *sorted(path for path in folder.glob("tpl-*") if path.is_dir())]


def templateflow_candidates(folder: Path) -> list[TemplateFiles]:
    """Each resolution that the folder names, downloaded or not."""
    names = sorted(path.name for path in folder.glob("tpl-*"))
    head = re.compile(r"tpl-([A-Za-z0-9]+)((?:_res-[A-Za-z0-9]+)?)_T1w\.nii\.gz")
    candidates = []
    for match in filter(None, map(head.fullmatch, names)):
        space, resolution = match.groups()
        label_map = re.compile(
            rf"tpl-{space}{resolution}_atlas-([A-Za-z0-9]+)(?:_desc-level(\d+))?_dseg\.nii\.gz"
        )
        levels: dict[str, tuple[int | None, ...]] = {}
        for atlas, level in (m.groups() for m in map(label_map.fullmatch, names) if m):
            # An atlas with levels is read level by level, and its stacked image left aside.
            known = {*levels.get(atlas, ()), int(level) if level else None}
            levels[atlas] = tuple(sorted(n for n in known if n is not None)) or (None,)
        levels = NMT_LEVELS if is_nmt(space) else levels
        files = templateflow_files(folder, space, resolution, levels)
        candidates.append(files if is_nmt(space) else _as_present(files))
    return candidates


def _as_present(files: TemplateFiles) -> TemplateFiles:
    """Another template than NMT needs only its head and mask."""
    start = files.head.name.partition("_T1w.nii")[0]
    priors = tuple(
        files.head.with_name(f"{start}_label-{n}_probseg.nii.gz") for n in ("CSF", "GM", "WM")
    )
    tissues, sides = (p if p and p.exists() else None for p in (files.tissues, files.hemispheres))
    has_priors = tissues is None and all(path.exists() for path in priors)
    atlases = (
        replace(a, table=a.table if a.table and a.table.exists() else None) for a in files.atlases
    )
    return replace(
        files,
        tissues=tissues,
        hemispheres=sides,
        priors=priors * has_priors,
        atlases=tuple(atlases),
    )


def _plain_candidates(folder: Path) -> list[TemplateFiles]:
    """A folder with one T1w and one mask, named for the first word of the T1w's name."""
    heads, masks = (sorted(folder.glob(f"[!.]*{end}.nii*")) for end in ("_T1w", "mask"))
    if (len(heads), len(masks)) != (1, 1):
        return []
    space = as_label(heads[0].name.removeprefix("tpl-").split("_")[0])
    return [_as_present(TemplateFiles(space, heads[0], masks[0], None, None, ()))]


def templateflow_files(
    folder: Path, space: str, resolution: str, levels: dict[str, tuple[int | None, ...]]
) -> TemplateFiles:
    """TemplateFlow's names for a template. `resolution` is empty, or like `_res-1`."""

    def image(name: str) -> Path:
        return folder / f"tpl-{space}{resolution}_{name}.nii.gz"

    atlases = []
    for atlas, atlas_levels in levels.items():
        for level in atlas_levels:
            name = (
                f"atlas-{atlas}_dseg" if level is None else f"atlas-{atlas}_desc-level{level}_dseg"
            )
            atlases.append(AtlasFile(atlas, level, image(name), folder / f"tpl-{space}_{name}.tsv"))
    return TemplateFiles(
        space=space,
        head=image("T1w"),
        brain_mask=image("desc-brain_mask"),
        tissues=image("desc-tissue_dseg"),
        hemispheres=image("desc-hemi_mask"),
        parts=tuple(image(f"desc-{part}_mask") for part in PARTS),
        atlases=tuple(atlases),
    )


def named_path(text: str) -> tuple[str, Path]:
    """From `[NAME=]PATH`. The name may be empty, and a path that exists may hold `=`."""
    name, _, given = ("", "", text) if Path(text).exists() else text.partition("=")
    return name if given else "", Path(given or text).expanduser().absolute()
