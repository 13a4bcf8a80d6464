"""Further standard spaces in the output folder, each with its transforms to the template."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.records import names
from macaqueprep.spatial import itk_transforms
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.transforms import PointMap
from macaqueprep.templates.loading import load_atlas
from macaqueprep.templates.model import Parcellation


@dataclass(frozen=True, eq=False)
class TemplateLink:
    space: str
    template_space: str
    files: StoredFiles

    def point_maps(self) -> tuple[PointMap, PointMap]:
        """From its points to the template's, and back."""
        ends = (self.space, self.template_space)
        inward, outward = (self.files.path(f"{names.transform(*n)}.h5") for n in (ends, ends[::-1]))
        if itk_transforms.is_fixed_to_moving(inward):
            warp = itk_transforms.read_warp(inward, outward)
            return warp.exactly_to_fixed, warp.fixed_to_moving
        warp = itk_transforms.read_warp(outward, inward)
        return warp.fixed_to_moving, warp.exactly_to_fixed

    def brain_mask(self) -> Volume:
        return self.files.mask(names.BRAIN_MASK)

    def atlases(self) -> Iterator[tuple[Parcellation, Volume]]:
        for atlas in self._atlas_names():
            name = names.atlas_labels(f"atlas-{atlas}")
            yield load_atlas(
                self.files.path(f"{name}.nii.gz"), self.files.path(f"{name}.tsv"), atlas
            )

    def atlases_in_template(self) -> list[str]:
        """As values of `--atlas`."""
        return [
            f"{atlas}={self.files.path(f'space-{self.template_space}_atlas-{atlas}_dseg.nii.gz')}"
            for atlas in self._atlas_names()
        ]

    def _atlas_names(self) -> list[str]:
        images = (n for n in self.files.files if n.startswith("atlas-") and n.endswith(".nii.gz"))
        return [name.split("_")[0].removeprefix("atlas-") for name in images]


def links_in(root: Path, template_space: str) -> list[TemplateLink]:
    """All that any call has left, so that a tool needs no flag to find them."""
    links = []
    for folder in sorted(root.glob("tpl-*/anat")):
        stem = folder.parent.name
        space = stem.removeprefix("tpl-")
        files = {
            path.name.removeprefix(f"{stem}_"): path.relative_to(root).as_posix()
            for path in sorted(folder.glob(f"{stem}_*"))
        }
        if f"{names.transform(template_space, space)}.h5" in files:
            links.append(TemplateLink(space, template_space, StoredFiles(root, files)))
    return links
