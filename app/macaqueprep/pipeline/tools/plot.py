"""`macaqueprep-tools plot`: a figure of one output file, whose name tells what it holds."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from macaqueprep.dataset.choosing import subject_labels
from macaqueprep.dataset.scans import entities_of
from macaqueprep.derivatives.animal_spaces import AnimalSpaces, Space
from macaqueprep.derivatives.quality_record import read_group_record
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.errors import UsageError
from macaqueprep.files.reading import read_text
from macaqueprep.files.writing import atomic_path
from macaqueprep.records import names
from macaqueprep.records.details import SEED_OPAQUE_R, describe_frame
from macaqueprep.records.names import STEREOTAXIC
from macaqueprep.records.quality import AtlasLevel
from macaqueprep.spatial.images import Volume, grid_around
from macaqueprep.spatial.nifti import read_header, read_volume
from macaqueprep.spatial.resampling import points_inside, resample
from macaqueprep.spatial.transforms import PointMap, apply_affine
from macaqueprep.templates.mesh_files import read_arrays, read_mesh
from macaqueprep_reports import figures
from macaqueprep_reports.figures import Colouring, Layers
from macaqueprep_reports.reading import Image

_CUT_AXES = {"sagittal": 0, "coronal": 1, "axial": 2}
_MESH_VIEWS = {"inflated": ("lateral", "medial", "ventral"), "flat": ("flat",)}
_N_CUTS, _N_EFFECTS, _N_COURSES = 6, 20, 6
_USUAL_LEVEL = 3
_SIGNED = ("effect", "z", "t", "pearsoncorrelation", "change", "shift")
_LABELS = {"pearsoncorrelation": "r", "T1wOverT2w": "T1w / T2w", "tsnr": "tSNR"}


@dataclass(frozen=True)
class PlotOptions:
    view: str | None = None
    space: str | None = None
    cuts: Sequence[float] = ()
    threshold: float | None = None
    range: Sequence[float] = ()
    borders: str | None = None
    regions: Sequence[str] = ()
    title: str | None = None


_USUAL = PlotOptions()


@dataclass(frozen=True)
class _Output:
    """One of our files."""

    path: Path

    @property
    def entities(self) -> dict[str, str]:
        return entities_of(self.stem)

    @property
    def stem(self) -> str:
        return self.path.name.partition(".")[0]

    @property
    def suffix(self) -> str:
        return self.stem.rpartition("_")[2]

    @property
    def space(self) -> str:
        usual = "func" if self.path.parent.name == "func" else "T1w"
        return self.entities.get("space") or self.entities.get("tpl") or usual

    @property
    def sidecar(self) -> dict[str, Any]:
        path = self.path.with_name(f"{self.stem}.json")
        return json.loads(read_text(path)) if path.exists() else {}

    def twin(self, entity: str, label: str) -> Path:
        old = f"_{entity}-{self.entities.get(entity)}_"
        return self.path.with_name(self.path.name.replace(old, f"_{entity}-{label}_"))

    @property
    def label(self) -> str:
        """For its colour bar."""
        sidecar, statistic = self.sidecar, self.entities.get("stat", "")
        what = self.suffix if self.path.name.endswith(".shape.gii") else statistic or self.suffix
        what = f"{statistic} {what}" if statistic not in ("", what) else _LABELS.get(what, what)
        units = sidecar.get("Units") or "%" * ("in percent" in sidecar.get("Description", ""))
        return f"{what} ({units})" if units not in ("", "1") else what

    def shown(self, values: np.ndarray, passing: np.ndarray | None, options: PlotOptions) -> Any:
        """NaN where they fail the threshold that is asked for, or else the map's own."""
        least = options.threshold
        if least is None and self.entities.get("stat") == "pearsoncorrelation":
            least = SEED_OPAQUE_R
        is_shown = (
            passing > 0 if least is None and passing is not None else np.abs(values) >= (least or 0)
        )
        return np.where(is_shown & (values != 0), values, np.nan).astype(np.float32)

    def passing(self, statistic: str) -> Path | None:
        """The file that says what passed this map's threshold."""
        is_test = self.suffix == "statmap" and "ThresholdZ" in self.sidecar
        return twin if is_test and (twin := self.twin("stat", statistic)).exists() else None

    def colouring(self, shown: np.ndarray, options: PlotOptions) -> Colouring:
        if self.suffix in ("dseg", "mask") or self.entities.get("stat") == "cluster":
            return Colouring.of_regions(shown)
        is_signed = self.entities.get("stat") in _SIGNED or bool(np.nanmin(shown, initial=0) < 0)
        found = Colouring.of(shown, self.label, is_signed)
        if not options.range:
            return found
        low, high = options.range
        if is_signed and low * high >= 0:  # a colour must never stand for the other sign
            low, high = -max(abs(low), abs(high)), max(abs(low), abs(high))
        return replace(found, low=low, high=high)

    def title(self, options: PlotOptions) -> str:
        sidecar, entities = self.sidecar, self.entities
        whose = " ".join(
            f"{k}-{entities[k]}" for k in ("sub", "ses", "task", "run") if k in entities
        )
        parts = [whose or "Group", *(sidecar.get(key) for key in ("Contrast", "Term"))]
        parts += [f"seed in the template: {sidecar['Seed']}"] if "Seed" in sidecar else []
        if self.suffix != "statmap" and not any(parts[1:]):
            parts += [entities.get(key) for key in ("atlas", "label", "desc")]
        if options.threshold is not None:
            parts.append(f"shown from {options.threshold:g} on")
        elif self.suffix == "statmap":
            parts.append(sidecar.get("Correction"))
        elif self.suffix == "boldmap" and entities.get("stat") == "pearsoncorrelation":
            parts.append(f"shown from {SEED_OPAQUE_R:g} on")
        return "; ".join(str(part) for part in parts if part)


def plot_file(source: Path, target: Path, options: PlotOptions) -> Iterator[str]:
    """Yields what the user should know."""
    if (kind := target.suffix.lower()[1:]) not in figures.FORMATS:
        raise UsageError(f"{target.name} must end in .svg, .pdf or .png.")
    if not source.is_file():
        raise UsageError(f"There is no file {source}.")
    if options.range and not options.range[0] < options.range[1]:
        raise UsageError("--range takes the lowest value, and then the highest.")
    file = _Output(source.absolute())
    with figures.styled():
        if source.suffix == ".tsv":
            figure = _of_table(file, options)
        elif source.suffix == ".gii" or options.view in _MESH_VIEWS:
            figure = _on_cortex(file, options)
        else:
            figure = _on_slices(file, options)
        if options.title is not None:
            figure.suptitle(options.title, wrap=True, size=10)
        with atomic_path(target) as partial:
            figures.save(figure, partial, kind)
    yield f"Wrote {target}."


def _animal_of(file: _Output, further: str | None) -> AnimalSpaces:
    """Any animal serves for a group's file."""
    folders = (p for p in file.path.parents if (p / "dataset_description.json").exists())
    if (root := next(folders, None)) is None or not subject_labels(root):
        raise UsageError(f"{file.path.name} must lie in its output folder, which has its brain.")
    if "superseded" in file.path.relative_to(root).parts:
        raise UsageError(f"{file.path.name} is outdated, and no longer one of the results.")
    label = file.entities.get("sub")
    if label is None and (group := read_group_record(root)):
        label = next((own for own in group.included if "/" not in own), None)
    if "sub" not in file.entities and (further or "").lower() in (STEREOTAXIC.lower(), "t1w"):
        raise UsageError(f"{file.path.name} is of no one animal, so it has no {further} space.")
    animal = AnimalSpaces(root, label, None, None, [file.space, further or file.space])
    return animal.as_for(file.path.relative_to(root).as_posix())


def map_layers(
    layers: Layers, path: Path, animal: AnimalSpaces, drawn: Space, options: PlotOptions = _USUAL
) -> Layers:
    """With a map of any space over them, which lie in the space that is `drawn`."""
    file = _Output(path)
    if "space" not in file.entities and not file.stem.startswith(("sub-", "tpl-")):
        raise UsageError(f"The name {path.name} tells no space. It needs one like space-T1w_.")
    if file.entities.get("sub", animal.record.label) != animal.record.label:
        raise UsageError(f"{path.name} is not of sub-{animal.record.label}.")
    own = animal.space(file.space)
    animal.require_in(path, own)
    shown = _shown_volume(file, own, options)
    if own.name != drawn.name:
        grid = grid_around(drawn.brain_mask, 2, 0.5)
        values = _nearest(shown, drawn.map_to(own), grid.points_mm())
        shown = Volume(values.reshape(grid.shape), grid.affine)
    return replace(layers, overlay=_image(shown), colouring=file.colouring(shown.data, options))


def _shown_volume(file: _Output, space: Space, options: PlotOptions) -> Volume:
    image, passing = read_volume(read_header(file.path)), file.passing("cluster")
    clusters = read_volume(read_header(passing)).data if passing else None
    shown = image.with_data(file.shown(image.data, clusters, options))
    return space.roll.unwrap(shown) if image.grid.matches(space.header.grid) else shown


def _nearest(image: Volume, to_image: PointMap, points_mm: np.ndarray) -> np.ndarray:
    there_mm = to_image(points_mm)
    values = image.data[image.grid.nearest_voxels(there_mm)]
    return np.where(points_inside(image.grid, there_mm), values, np.nan)


def _on_slices(file: _Output, options: PlotOptions) -> Figure:
    animal, own = _animal_of(file, options.space or "template"), file.space
    is_standard = animal.space(own).via_template is not None
    drawn = animal.space(options.space or (own if is_standard else STEREOTAXIC))
    if not (drawn.via_template or drawn.name == STEREOTAXIC):
        raise UsageError(f"Slices are drawn upright. Give --space {STEREOTAXIC}, or a template.")
    if drawn.name == STEREOTAXIC:
        start, frame = names.in_space(STEREOTAXIC, ""), animal.anatomy.details.frame
        head = start + names.head(animal.anatomy.details.weighting)
        where = f"Stereotaxic: {describe_frame(frame)}"
    else:
        start, where = (
            "",
            f"{animal.record.template.space if drawn.name == 'template' else drawn.name}, RAS",
        )
        head = next(n for n in ("T1w", "T2w") if f"{n}.nii.gz" in drawn.files.files)
    layers = Layers(_image(drawn.files.volume(head)), _image(drawn.brain_mask))
    if file.suffix in ("T1w", "T2w", names.BOLDREF):
        grid = grid_around(drawn.brain_mask, 6, 0.4)
        scan = _shown_volume(file, animal.space(own), _USUAL)
        scan = resample(
            scan.with_data(np.nan_to_num(scan.data)), grid, drawn.map_to(animal.space(own))
        )
        layers = replace(layers, background=_image(scan))
    else:
        layers = map_layers(layers, file.path, animal, drawn, options)
    if level := _border_level(animal, options.borders):
        name = start + names.atlas_labels(level.entities)
        if f"{name}.nii.gz" in drawn.files.files or options.borders:
            layers = replace(layers, regions=_image(drawn.files.volume(name)))
    title = f"{file.title(options)}\n{where}"
    return figures.slices(layers, _cuts_mm(layers, options), title)


def _image(volume: Volume) -> Image:
    return Image(volume.data, volume.affine)


def _cuts_mm(layers: Layers, options: PlotOptions) -> list[tuple[int, float]]:
    """Unless they are given, they pass through the map's strongest parts."""
    shown = layers.overlay if layers.overlay and np.isfinite(layers.overlay.data).any() else None
    brain_mm, axis = layers.brain_mm, _CUT_AXES.get(options.view or "")
    is_patchy = shown and np.isfinite(shown.data).sum() * shown.voxel_size_mm.prod() < 20_000
    if axis is None:
        if options.cuts and len(options.cuts) != 3:
            raise UsageError("--cuts takes X Y Z, unless --view is axial, coronal or sagittal.")
        point_mm = brain_mm.mean(axis=0) + np.array([8, 0, 0])
        if shown and is_patchy:
            voxel = np.unravel_index(np.nanargmax(np.abs(shown.data)), shown.data.shape)
            point_mm = apply_affine(shown.affine, np.array(voxel, float))
        cuts_mm = list(enumerate(options.cuts or point_mm.tolist()))
    elif options.cuts or not (shown and is_patchy):
        even_mm = np.percentile(brain_mm[:, axis], np.linspace(6, 94, _N_CUTS))
        cuts_mm = [(axis, float(place_mm)) for place_mm in options.cuts or even_mm]
    else:
        import nibabel as nib
        from nilearn.plotting import find_cut_slices  # slow to load

        image = nib.Nifti1Image(np.nan_to_num(shown.data), shown.affine)
        cuts_mm = [(axis, float(own)) for own in find_cut_slices(image, "xyz"[axis], _N_CUTS)]
    for cut, place_mm in cuts_mm if options.cuts else ():
        if not brain_mm[:, cut].min() - 2 <= place_mm <= brain_mm[:, cut].max() + 2:
            raise UsageError(f"The cut at {'xyz'[cut]} = {place_mm:g} mm misses the brain.")
    return cuts_mm


def _border_level(animal: AnimalSpaces, text: str | None) -> AtlasLevel | None:
    """From a name like `CHARM:3`. Without one, a middle level of the first atlas."""
    levels = animal.record.template.atlases
    if not levels or (text or "").lower() == "none":
        return None
    atlas, _, scale = (text or levels[0].atlas).partition(":")
    own = [level for level in levels if level.atlas.lower() == atlas.lower()]
    own = [level for level in own if scale in ("", str(level.scale))]
    if not own:
        known = (f"{level.atlas}{f':{level.scale}' * bool(level.scale)}" for level in levels)
        raise UsageError(f"--borders is {text}. Give none, or one of {', '.join(known)}.")
    return own[:_USUAL_LEVEL][-1]


def _on_cortex(file: _Output, options: PlotOptions) -> Figure:
    if (view := options.view or "inflated") not in _MESH_VIEWS:
        raise UsageError(f"{file.path.name} lies on the mesh. Give --view inflated or flat.")
    if file.path.name.endswith(".surf.gii") or file.suffix == "bold":
        raise UsageError(f"{file.path.name} is no map. Give one with a value for each vertex.")
    animal = _animal_of(file, None if "sub" not in file.entities else "T1w")
    own, group = _meshes_for(file, animal)
    level, sides = _border_level(animal, options.borders), {}
    for side in "LR":

        def path_of(files: StoredFiles, name: str, side: str = side) -> Path:
            return files.path(names.on_hemisphere(side, name))

        start = names.in_space(animal.record.template.space, "") if group else ""
        if file.path.suffix != ".gii":
            points_mm = read_mesh(
                path_of(group or own, f"{start}midthickness.surf.gii")
            ).vertices_mm
            lies_in, of_map = animal.space("template" if group else "T1w"), animal.space(file.space)
            shown = _nearest(
                _shown_volume(file, of_map, options), lies_in.map_to(of_map), points_mm
            )
        elif (twin := _Output(file.twin("hemi", side))).path.exists():
            passing = twin.passing("significant")
            shown = twin.shown(
                read_arrays(twin.path)[0], read_arrays(passing)[0] if passing else None, options
            )
        else:
            continue
        name = "flat.surf.gii" if view == "flat" else f"{start}inflated.surf.gii"
        mesh = read_mesh(path_of(own if view == "flat" else group or own, name))
        if len(shown) != len(mesh.vertices_mm):
            raise UsageError(f"{file.path.name} is not on the mesh of this output folder.")
        is_upright = group or view == "flat"
        turn = (
            np.eye(3) if is_upright else np.array(animal.anatomy.details.upright_to_native)[:3, :3]
        )
        curvatures = None if group else read_arrays(path_of(own, "curv.shape.gii"))[0]
        labels = level and path_of(own, f"{names.atlas_labels(level.entities)}.label.gii")
        regions = read_arrays(labels)[0] if labels else None
        upright = (mesh.vertices_mm @ turn, mesh.triangles)
        sides[side] = figures.Cortex(upright, shown, curvatures, regions)
    colouring = file.colouring(np.concatenate([own.values for own in sides.values()]), options)
    return figures.cortex(sides, _MESH_VIEWS[view], colouring, file.title(options))


def _meshes_for(file: _Output, animal: AnimalSpaces) -> tuple[StoredFiles, StoredFiles | None]:
    """An animal's files and, for a group's map, the group's. All animals have one flat map."""
    anatomies, group = [animal.anatomy] if "sub" in file.entities else [], None
    if not anatomies and (record := read_group_record(animal.root)):
        for result in (own for own in record.results if "hemi-L" in " ".join(own.files)):
            if any(name.endswith("inflated.surf.gii") for name in result.files):
                site, _, label = result.details.subjects[0].rpartition("/")
                anatomies = AnimalSpaces(animal.root / site, label, None, None, []).record.anatomies
                group = StoredFiles(animal.root, result.files)
    for anatomy in (own for own in anatomies if own.details.surface_fwhm_mm is not None):
        return StoredFiles(animal.root, anatomy.files), group
    raise UsageError("There is no cortex to draw on. Run macaqueprep again with --surfaces.")


def _of_table(file: _Output, options: PlotOptions) -> Figure:
    table = StoredFiles(file.path.parent, {"it.tsv": file.path.name}).table("it")
    title = file.title(replace(options, threshold=None))
    if file.suffix in ("relmat", "statmat"):
        table = table.set_index("region")
        chosen = _chosen(list(table.index), options.regions, len(table))
        table = table.loc[chosen, chosen]
        apart = np.where(np.eye(len(table), dtype=bool), np.nan, table.to_numpy(float))
        colouring = file.colouring(apart, options)
        return figures.matrix(table.where(np.isfinite(apart)), colouring, title)
    if file.suffix == "timeseries":
        step_s = file.sidecar.get("RepetitionTime", np.nan)
        if not np.isfinite(step_s):
            raise UsageError(f"The sidecar of {file.path.name} gives no times for its rows.")
        times_s = file.sidecar.get("StartTime", 0) + step_s * np.arange(len(table))
        curves = {
            name: pd.DataFrame({"time_s": times_s, "value": table[name], "error": 0})
            for name in _chosen(list(table.columns), options.regions, _N_COURSES)
        }
        return figures.courses(curves, "signal", title)
    if not {"region", "effect"} <= set(table.columns) or "other_region" in table:
        raise UsageError(
            f"{file.path.name} cannot be drawn. Give a matrix, or a table of regions' effects, "
            "time courses or time series."
        )
    errors = table["standard_error"] if "standard_error" in table else table["variance"] ** 0.5
    table = table.assign(value=table["effect"], error=errors).dropna(subset="value")
    if not options.regions and "scale" in table:  # the finest level of each atlas
        table = table[
            table["scale"].fillna(0) == table.groupby("atlas")["scale"].transform("max").fillna(0)
        ]
    keys = [key for key in ("term", "time_s") if key in table]
    table = table.drop_duplicates(["region", *keys])
    strongest = (table["value"] / table["error"]).abs().groupby(table["region"]).max()
    ranked = list(strongest.sort_values(ascending=False).index)
    units = file.sidecar.get("effect", {}).get(
        "Units", "%" * (file.suffix == "regions" and "term" not in file.entities)
    )
    label = f"effect{f' ({units})' * (units not in ('', '1'))}, with its standard error"
    if "time_s" in table:
        curves = {
            name: table[table["region"] == name]
            for name in _chosen(ranked, options.regions, _N_COURSES)
        }
        return figures.courses(curves, f"effect ({units})", title)
    chosen, table = (
        _chosen(ranked, options.regions, _N_EFFECTS),
        table.assign(term=table.get("term", "")),
    )
    values, errors = (
        table.pivot(index="region", columns="term", values=n).loc[chosen]
        for n in ("value", "error")
    )
    return figures.effects(values, errors, label, title)


def _chosen(known: list[str], asked: Sequence[str], most: int) -> list[str]:
    """A name without a side stands for both."""
    chosen = [] if asked else known[:most]
    for text in asked:
        sided = [f"{text}{side}".lower() for side in ("", "_L", "_R")]
        if not (found := sorted(name for name in known if name.lower() in sided)):
            raise UsageError(
                f"The table has no values for {text}. It has {', '.join(known[:5])}, ..."
            )
        chosen += found
    if not chosen:
        raise UsageError("The table has no values.")
    return list(dict.fromkeys(chosen))
