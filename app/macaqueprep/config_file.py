"""`--config`: flags in a TOML file, for the whole call and for single sites."""

import difflib
import os
import re
import tomllib
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from macaqueprep.errors import InputError, UsageError
from macaqueprep.files import read_text
from macaqueprep.findings import Finding
from macaqueprep.settings import FMRIPREP_SWITCH_VALUES, Settings

_NEVER = {"bids_dir", "output_dir", "config"}
# One template, one plan of contrasts and one cluster serve the whole call.
_CALL_WIDE = {
    *("template_dir", "offline", "atlas", "seed", "surfaces", "cifti_output", "glm", "contrast"),
    *("reports_only", "site_label", "work_dir", "nprocs", "omp_nthreads", "mem"),
    *("scheduler", "cluster", "jobs", "worker_image"),
}
_FIELDS = {entry.name: entry for entry in fields(Settings)}


@dataclass(frozen=True)
class Config:
    common: dict[str, Any] = field(default_factory=dict)
    sites: dict[str, dict[str, Any]] = field(default_factory=dict)  # by folder, such as `site-amu`
    skipped_sites: frozenset[str] = frozenset()
    job_options: dict[str, Any] = field(default_factory=dict)  # for dask-jobqueue
    findings: tuple[Finding, ...] = ()

    def applied_to(self, settings: Settings, given: Container[str] | None = None) -> Settings:
        """What was `given` wins over the top of the file. By default, that is all but defaults."""
        plain = Settings(settings.bids_dir, settings.output_dir)
        if given is None:
            given = {
                name for name in self.common if getattr(settings, name) != getattr(plain, name)
            }
        merged = _changed(settings, {n: v for n, v in self.common.items() if n not in given}, "")
        if (merged.jobs or merged.worker_image) and not merged.cluster:
            raise UsageError("--jobs and --worker-image need --cluster. Here, give --nprocs.")
        return merged

    def for_site(self, settings: Settings, site: str | None) -> Settings:
        """With one `site-*` folder's paths and table. A table wins over every flag."""
        name = site or settings.bids_dir.name
        own = _changed(settings, self.sites.get(name, {}), f"[{name}] ")
        if site is None:
            return own
        return replace(own, bids_dir=own.bids_dir / site, output_dir=own.output_dir / site)

    def check_sites(self, present: list[str], bids_dir: Path) -> None:
        """A misspelt site would go without its settings. One site's folder needs no others."""
        unknown = sorted(set(self.sites) - set(present))
        if unknown and not bids_dir.name.startswith("site-"):
            choices = f"Choose from: {', '.join(present)}." if present else f"{bids_dir} has none."
            raise UsageError(f"--config names {unknown[0]}, which is no site. {choices}")


def read_config(path: Path | None) -> Config:
    if path is None:
        return Config()
    findings: list[Finding] = []
    try:
        content = tomllib.loads(read_text(path, findings))
    except InputError as error:
        raise UsageError(f"--config: {error}") from error
    except (ValueError, RecursionError) as error:
        raise UsageError(f"--config {path.name} is not valid TOML: {error}.") from error
    job_options, sites, skipped = content.pop("jobqueue", {}), {}, set()
    if not isinstance(job_options, dict):
        raise UsageError("--config: jobqueue must be a table, headed [jobqueue].")
    for site in [name for name, value in content.items() if isinstance(value, dict)]:
        if not site.startswith("site-"):
            raise UsageError(f"--config has a table [{site}]. Give [site-NAME] or [jobqueue].")
        table = content.pop(site)
        if _checked("skip", table.pop("skip", False), "bool", f"[{site}] "):
            skipped.add(site)
        sites[site] = _flags(table, path.parent, f"[{site}] ")
        if shared := sorted(set(sites[site]) & _CALL_WIDE):
            raise UsageError(
                f"--config: [{site}] {shared[0].replace('_', '-')} is the same for all sites. Put "
                "it at the top of the file."
            )
    options = {name.replace("-", "_"): value for name, value in job_options.items()}
    return Config(
        _flags(content, path.parent, ""), sites, frozenset(skipped), options, tuple(findings)
    )


def _flags(table: Mapping[str, Any], folder: Path, place: str) -> dict[str, Any]:
    flags = {}
    for key, value in table.items():
        name = key.lstrip("-").replace("-", "_")
        if name not in _FIELDS or name in _NEVER:
            near = difflib.get_close_matches(name, set(_FIELDS) - _NEVER, 1)
            hint = f" Did you mean {near[0].replace('_', '-')}?" if near else ""
            raise UsageError(f"--config: {place}{key} is no setting.{hint}")
        flags[name] = _from_folder(name, _checked(key, value, _kind(name), place), folder)
    return flags


def _kind(name: str) -> str:
    special = {"voxel_scale": "factors", "band_pass": "band", "mem": "size"}
    special |= dict.fromkeys(FMRIPREP_SWITCH_VALUES, "switch")
    declared = _FIELDS[name].type
    text = declared.__name__ if isinstance(declared, type) else str(declared)
    if name in special or "Sequence" in text:
        return special.get(name, "texts")
    return next((kind for kind in ("bool", "int", "float") if re.match(rf"{kind}\b", text)), "str")


def _checked(key: str, value: Any, kind: str, place: str) -> Any:
    types, takes_list, wanted = {
        "bool": ((bool,), False, "true or false"),
        "switch": ((bool, str), False, "true or false"),
        "int": ((int,), False, "a whole number"),
        "float": ((int, float), False, "a number"),
        "str": ((str,), False, "text in quotes"),
        "size": ((int, float, str), False, 'megabytes, or a size such as "16G"'),
        "texts": ((str,), True, "text in quotes, or a list of it"),
        "factors": ((int, float, str), True, 'a number, or text such as "anat=0.5"'),
        "band": ((int, float), True, "a list of two numbers"),
    }[kind]
    items = value if takes_list and isinstance(value, list) else [value]
    if any(type(item) not in types or "\0" in str(item) for item in items):
        raise UsageError(f"--config: {place}{key} is {value!r}. Give {wanted}.")
    return items if takes_list else float(value) if kind == "float" else value


def _from_folder(name: str, value: Any, folder: Path) -> Any:
    """Paths start from the file's own folder, so that it means the same from anywhere."""

    def placed(text: str) -> Path:
        return folder / os.path.expanduser(text)  # noqa: PTH111

    if name == "atlas":
        named = (re.fullmatch(r"([A-Za-z0-9]+=)?(.*)", text, re.DOTALL) for text in value)
        return [f"{match[1] or ''}{placed(match[2])}" for match in named if match]
    is_path = "Path" in str(_FIELDS[name].type) and value not in ("search", "header")
    return placed(value) if is_path else value


def _changed(settings: Settings, changes: Mapping[str, Any], place: str) -> Settings:
    try:
        return replace(settings, **changes) if changes else settings
    except UsageError as error:
        raise UsageError(f"--config: {place}{error}") from error
