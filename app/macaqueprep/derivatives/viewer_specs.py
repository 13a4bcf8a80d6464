"""The lists of files by which Connectome Workbench and SUMA open an animal's cortex."""

from collections.abc import Mapping
from pathlib import PurePosixPath
from xml.etree import ElementTree

from macaqueprep.derivatives.writer import Writer
from macaqueprep.files.writing import write_text
from macaqueprep.templates.mesh_files import structure

_WORKBENCH_TYPES = {".surf.gii": "SURFACE", ".shape.gii": "METRIC", ".label.gii": "LABEL"}
_ANATOMICAL = ("white", "midthickness", "pial")
_SUMA_STATES = (*_ANATOMICAL, "inflated", "sphere", "flat")


def write_workbench_spec(writer: Writer, files: Mapping[str, str], head: str) -> None:
    """`files` are those on the mesh, by the ends of their names. All lie beside the spec."""
    spec = ElementTree.Element("CaretSpecFile", Version="1.0")
    ElementTree.SubElement(spec, "MetaData")

    def add(path: str, part: str, kind: str) -> None:
        attributes = {"Structure": part, "DataFileType": kind, "Selected": "true"}
        ElementTree.SubElement(spec, "DataFile", attributes).text = PurePosixPath(path).name

    add(head, "Invalid", "VOLUME")
    for name, path in files.items():
        kinds = [kind for ending, kind in _WORKBENCH_TYPES.items() if name.endswith(ending)]
        if kinds and "desc-unregistered" not in name:
            side = name.removeprefix("hemi-")[0]
            add(path, structure(side)["AnatomicalStructurePrimary"], kinds[0])
    ElementTree.indent(spec)
    text = ElementTree.tostring(spec, "unicode")
    path_of_spec = writer.path("desc-workbench_viewer", ".spec", {"Description": "For wb_view."})
    write_text(path_of_spec, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n')


def write_suma_spec(writer: Writer, files: Mapping[str, str]) -> None:
    def file_name(side: str, surface: str) -> str:
        return PurePosixPath(files[f"hemi-{side}_{surface}.surf.gii"]).name

    states = [state for state in _SUMA_STATES if f"hemi-L_{state}.surf.gii" in files]
    lines = [f"Group = {writer.stem}", "", *(f"StateDef = {state}" for state in states)]
    for side in "LR":
        for state in states:
            parent = "SAME" if state == "white" else file_name(side, "white")
            lines += [
                "",
                "NewSurface",
                "\tSurfaceFormat = BINARY",
                "\tSurfaceType = GIFTI",
                f"\tSurfaceName = {file_name(side, state)}",
                f"\tLocalDomainParent = {parent}",
                f"\tSurfaceState = {state}",
                f"\tEmbedDimension = {2 if state == 'flat' else 3}",
                f"\tAnatomical = {'Y' if state in _ANATOMICAL else 'N'}",
                f"\tHemisphere = {side}",
            ]
    path = writer.path("desc-suma_viewer", ".spec", {"Description": "For suma -spec."})
    write_text(path, "\n".join(lines) + "\n")
