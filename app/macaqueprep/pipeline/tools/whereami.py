"""`macaqueprep-tools whereami`: the regions at a point or in a mask, as a table or JSON."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from macaqueprep.analysis.lookup import regions_in, regions_near, volumes_in_template
from macaqueprep.derivatives.animal_spaces import AnimalSpaces
from macaqueprep.derivatives.stored import stored_template
from macaqueprep.errors import UsageError
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.spatial.nifti import Header, read_header, read_volume
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import PointMap
from macaqueprep.templates.additions import with_own_atlases
from macaqueprep.templates.layouts import TemplateFiles
from macaqueprep.templates.loading import load_template
from macaqueprep.templates.model import Template

_WIDEST_RADIUS_MM = 10.0


@dataclass(frozen=True, eq=False)
class Answer:
    facts: dict[str, object]
    table: pd.DataFrame

    def as_json(self) -> str:
        return json.dumps(
            {**self.facts, "regions": json.loads(self.table.to_json(orient="records"))}, indent=2
        )

    def as_table(self) -> str:
        return self.table.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n").rstrip(
            "\n"
        )


@dataclass(frozen=True, eq=False)
class Locator:
    template: Template
    space: str
    to_template: PointMap = lambda points_mm: points_mm
    from_template: PointMap = lambda points_mm: points_mm
    read_header: Callable[[Path], Header] = read_header
    remarks: tuple[str, ...] = ()
    unwrap: Callable[[Volume], Volume] = lambda image: image

    @classmethod
    def in_template(cls, files: TemplateFiles, atlases: Sequence[str]) -> "Locator":
        return cls(load_template(with_own_atlases(files, atlases)), files.space)

    @classmethod
    def in_animal(cls, animal: AnimalSpaces, space: str, atlases: Sequence[str]) -> "Locator":
        own, standard = animal.space(space), animal.space("template")
        files = stored_template(animal.root, animal.record.template)
        known = {entry.atlas for entry in files.atlases}
        linked = [text for link in animal.links() for text in link.atlases_in_template()]
        linked = [text for text in linked if text.partition("=")[0] not in known]
        template = load_template(with_own_atlases(files, [*linked, *atlases]))
        name = template.space if own.name == "template" else own.name
        return cls(
            template,
            name,
            own.map_to(standard),
            standard.map_to(own),
            own.read_header,
            (*own.remarks(), *own.doubt_on(mask_points_mm(own.brain_mask)[::100])),
            lambda image: own.roll.unwrap(image) if image.grid.matches(own.header.grid) else image,
        )

    def point(self, words: Sequence[str], radius_mm: float) -> Answer:
        try:
            x, y, z = numbers = [float(part) for part in " ".join(words).replace(",", " ").split()]
            if not all(math.isfinite(number) and abs(number) < 1e4 for number in numbers):
                raise ValueError
        except ValueError:
            raise UsageError(
                "Give X Y Z in millimetres to the right, front and top, or --mask."
            ) from None
        if not 0 <= radius_mm <= _WIDEST_RADIUS_MM:
            raise UsageError(f"--radius is {radius_mm:g}. Give 0 to {_WIDEST_RADIUS_MM:g} mm.")
        (place_mm,) = self.to_template(np.array([[x, y, z]])).astype(float)
        facts = {
            "space": self.space,
            "point_mm": numbers,
            "template": self.template.space,
            "template_point_mm": place_mm.round(3).tolist(),
        }
        return Answer(facts, regions_near(self.template, place_mm, radius_mm, self.from_template))

    def mask(self, path: Path) -> Answer:
        image = read_volume(self.read_header(path))
        mask = image.with_data(image.data != 0)
        grid = self.template.grid
        volumes_mm3 = volumes_in_template(mask, self.to_template, grid)
        if not volumes_mm3[self.template.brain_mask.data].any():
            raise UsageError(
                f"{path.name} has nothing in the brain of {self.space}. Check --space."
            )
        covered = resample(self.unwrap(mask), grid, self.from_template).data
        facts: dict[str, object] = {
            "space": self.space,
            "mask": path.name,
            "template": self.template.space,
        }
        return Answer(facts, regions_in(self.template, volumes_mm3, covered))
