"""Plots that matplotlib draws: motion and carpet, designs and volumes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from macaqueprep.records.details import SiteEffectsEntry
from macaqueprep.records.names import OWN
from macaqueprep_reports.colours import REGIONS
from macaqueprep_reports.pictures import Picture, raster

_AXIS_COLOURS = {"x": "#0072b2", "y": "#e69f00", "z": "#000000"}
_CENSORED_COLOUR = "#d55e00"
_MOST_DESIGNS = 4
_MOST_COURSES = 8


def as_picture(figure: Figure) -> Picture:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3]
    height, width = pixels.shape[:2]
    return Picture(width, height, [raster(pixels, (0, 0, width, height))])


def _with_named_dots(figure: Figure, lines: Iterable[tuple[Line2D, Iterable[str]]]) -> Picture:
    """Over each dot of these lines lies an unseen circle, which holds its title."""
    picture = as_picture(figure)
    circle = Markup('<circle cx="{:.0f}" cy="{:.0f}" r="5"><title>{}</title></circle>')
    circles = [
        circle.format(x, picture.height - y, title)
        for line, titles in lines
        for (x, y), title in zip(
            line.get_transform().transform(line.get_xydata()), titles, strict=True
        )
        if np.isfinite(y)
    ]
    layer = Markup('<g fill="transparent">{}</g>').format(Markup().join(circles))
    return replace(picture, marks=layer)


def motion_and_carpet(
    confounds: pd.DataFrame,
    voxels: pd.DataFrame,
    limits: Mapping[str, float],
    below: Sequence[str] = (),
) -> Picture:
    """`voxels` has a column for each sampled voxel, named for its tissue and grouped by it.

    `below` names the columns of the confounds that are drawn under the carpet.
    """
    names = ["shift (mm)", "turn (°)", "enorm", "outliers"]
    names += ["warp (mm)"] * ("dynamic_distortion" in confounds)
    figure = Figure(figsize=(15, 3.5 + len(names) + len(below)), dpi=100)
    heights = [1] * len(names) + [4] + [1] * len(below)
    slots = list(figure.subplots(len(heights), sharex=True, height_ratios=heights))
    slots[-1].set_xlabel("frame", size=11)
    carpet = slots.pop(len(names))
    shift, turn, enorm, outliers, *warp = slots[: len(names)]
    for axes, column in zip(slots[len(names) :], below, strict=True):
        axes.plot(confounds[column], color="#009e73", linewidth=1.2)
        if column == "fixation" and confounds[column].max() <= 1:
            axes.set_ylim(-0.05, 1.05)
    for axes in warp:
        axes.plot(confounds["dynamic_distortion"], color="#7b3294", linewidth=1.1)
        axes.set_ylim(bottom=0)
    figure.subplots_adjust(left=0.075, right=0.945, top=0.985, bottom=0.075, hspace=0.14)
    for axis, colour in _AXIS_COLOURS.items():
        shift.plot(confounds[f"trans_{axis}"], color=colour, linewidth=1.2, label=axis)
        turn.plot(np.degrees(confounds[f"rot_{axis}"]), color=colour, linewidth=1.2)
    shift.legend(loc="upper left", bbox_to_anchor=(1, 1.1), frameon=False, handlelength=1)
    for axes, column in ((enorm, "enorm"), (outliers, "outlier_fraction")):
        axes.plot(confounds[column], color="black", linewidth=1.1)
        axes.axhline(limits[column], color=_CENSORED_COLOUR, linestyle="--", linewidth=1)
        axes.set_ylim(0, 1.15 * max(limits[column], confounds[column].max()))
    censored = confounds["censored"].to_numpy(bool)
    spans = [(frame - 0.5, 1) for frame in np.flatnonzero(censored)]
    for axes, name in zip(slots, [*names, *below], strict=True):
        shading = {"color": _CENSORED_COLOUR, "alpha": 0.2, "linewidth": 0}
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **shading)
        axes.set_ylabel(name[:11], size=11, parse_math=False)
        axes.yaxis.set_label_coords(-0.05, 0.5)
        axes.spines[["top", "right"]].set_visible(False)

    rows, counts = voxels.to_numpy().T, Counter(name.split("_")[0] for name in voxels.columns)
    typical = rows[:, ~censored] if (~censored).sum() > 2 else rows
    scores = (rows - typical.mean(axis=1, keepdims=True)) / (
        typical.std(axis=1, keepdims=True) + 1e-9
    )
    carpet.imshow(scores, cmap="gray", vmin=-2.5, vmax=2.5, aspect="auto", interpolation="nearest")
    ends = np.cumsum(list(counts.values()))
    carpet.set_yticks(ends - np.diff(ends, prepend=0) / 2, list(counts), size=11)
    for end in ends[:-1]:
        carpet.axhline(end - 0.5, color="#56b4e9", linewidth=1.5)
    return as_picture(figure)


def rhythm(peaks: pd.DataFrame, excerpts: pd.DataFrame) -> Picture:
    """The rate of a heart or a breath over the run, and stretches of its trace with their peaks."""
    figure = Figure(figsize=(15, 4.2), dpi=100)
    figure.subplots_adjust(left=0.06, right=0.99, top=0.97, bottom=0.11, hspace=0.35)
    rates, *slots = figure.subplots(3)
    colours = np.where(peaks["trusted"], _AXIS_COLOURS["x"], _CENSORED_COLOUR)
    rates.scatter(peaks["time_s"], peaks["rate_per_min"], 6, colours)
    rates.set(ylabel="per minute", ylim=(0, None))
    for axes, (name, own) in zip(slots, excerpts.groupby("excerpt"), strict=True):
        axes.plot(own["time_s"], own["value"], color="black", linewidth=0.8)
        heights = np.interp(peaks["time_s"], own["time_s"], own["value"], np.nan, np.nan)
        axes.scatter(peaks["time_s"], heights, 22, colours, zorder=3)
        axes.set(ylabel=name, yticks=[])
    slots[-1].set_xlabel("time (s)")
    return as_picture(figure)


def design_matrices(design: pd.DataFrame) -> Picture:
    """The first few runs side by side, with time running down."""
    runs = list(design.groupby("run", sort=False))[:_MOST_DESIGNS]
    figure = Figure(figsize=(15, 6), dpi=100)
    figure.subplots_adjust(left=0.05, right=0.99, top=0.94, bottom=0.22, wspace=0.16)
    slots = figure.subplots(1, max(len(runs), 2))
    for axes in slots[len(runs) :]:
        axes.set_axis_off()
    for axes, (name, run) in zip(slots, runs, strict=False):
        table = run.drop(columns=["run", "time_s", "censored"]).dropna(axis=1)
        is_condition = table.columns.str.startswith("condition_")
        kept = run["censored"].to_numpy() == 0  # a spoiled frame's motion would hide the rest
        values = (table - table[kept].mean() * ~is_condition).to_numpy()
        axes.imshow(
            values / (np.abs(values[kept]).max(axis=0) + 1e-30),
            cmap="gray",
            vmin=-1,
            vmax=1,
            aspect="auto",
            interpolation="nearest",
        )
        for frame in np.flatnonzero(run["censored"]):
            axes.axhspan(frame - 0.5, frame + 0.5, color=_CENSORED_COLOUR, alpha=0.7, linewidth=0)
        axes.axvline(is_condition.sum() - 0.5, color="#56b4e9", linewidth=2)
        size = min(11, 900 / len(slots) / table.shape[1])
        labels = table.columns.str.replace(
            "^(condition|distortion|confound|nuisance)_", "", regex=True
        ).str[:16]
        axes.set_xticks(range(len(labels)), labels, rotation=90, fontsize=size, parse_math=False)
        axes.set_title(str(name).partition("_")[2][-38:], size=10, parse_math=False)
    slots[0].set_ylabel("frame", size=11)
    return as_picture(figure)


def _of_shown_levels(table: pd.DataFrame, scales: Mapping[str, int | None]) -> pd.DataFrame:
    """Its rows at the level that `scales` has for each atlas, with a `score` for their clarity."""
    rows = table[table["scale"].fillna(0) == table["atlas"].map(scales).fillna(0)]
    return rows.assign(score=(rows["effect"] / rows["standard_error"]) ** 2)


def _frame_region(axes: Axes, rows: pd.DataFrame) -> None:
    axes.axhline(0, color="black", linewidth=0.8)
    title = f"{rows['region'].iloc[0]} ({rows['atlas'].iloc[0]})"
    axes.set_title(title, size=11, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def time_courses(courses: pd.DataFrame, scales: Mapping[str, int | None]) -> Picture:
    """Those of the regions that depart furthest from 0, each with its 95% interval."""
    chosen = _of_shown_levels(courses, scales).dropna(subset="effect")
    groups = chosen.groupby(["atlas", "scale", "region"], dropna=False, sort=False)
    ranked = sorted((rows for _, rows in groups), key=lambda rows: -rows["score"].mean())
    figure = Figure(figsize=(15, 5.5), dpi=100)
    figure.subplots_adjust(left=0.05, right=0.99, top=0.94, bottom=0.1, hspace=0.3, wspace=0.08)
    slots = figure.subplots(2, _MOST_COURSES // 2, sharex=True, sharey=True)
    for axes, rows in zip(slots.ravel(), ranked, strict=False):
        margin = 1.96 * rows["standard_error"]
        low, high = rows["effect"] - margin, rows["effect"] + margin
        axes.fill_between(rows["time_s"], low, high, color="#0072b2", alpha=0.25, linewidth=0)
        axes.plot(rows["time_s"], rows["effect"], "o-", color="#0072b2", ms=3)
        _frame_region(axes, rows)
    for axes in slots.ravel()[len(ranked) :]:
        axes.set_axis_off()
    figure.supxlabel("time since the onset (s)", size=11)
    figure.supylabel("response (%)", size=11, x=0.005)
    return as_picture(figure)


def run_effects(
    effects: pd.DataFrame, measures: Sequence[str], scales: Mapping[str, int | None]
) -> Picture:
    """A dot for each run, by session and measure, in own regions and then in the clearest."""
    chosen = _of_shown_levels(effects, scales).fillna({"session_id": ""})
    chosen = chosen[chosen["measure"].isin(measures)]
    groups = chosen.groupby(["atlas", "region"], sort=False)
    ranked = sorted(
        (rows for _, rows in groups),
        key=lambda rows: (rows["atlas"].iloc[0] != OWN, -rows["score"].mean()),
    )
    days = list(dict.fromkeys(chosen["session_id"]))
    figure = Figure(figsize=(15, 6), dpi=100, layout="constrained")
    slots = figure.subplots(2, 3, sharex=True).ravel()
    shifts = np.linspace(-0.4, 0.4, len(measures) + 2)[1:-1]
    for axes, rows in zip(slots, ranked, strict=False):
        for shift, measure in zip(shifts, measures, strict=True):
            own = rows[rows["measure"] == measure]
            axes.plot(own["session_id"].map(days.index) + shift, own["effect"], "o", alpha=0.7)
        _frame_region(axes, rows)
        step = len(days) // 12 + 1
        labels = [day.removeprefix("ses-") for day in days[::step]]
        axes.set_xticks(
            range(0, len(days), step), labels, rotation=45 * (max(map(len, labels)) > 3)
        )
        axes.set_xlim(-0.5, len(days) - 0.5)
    for axes in slots[len(ranked) :]:
        axes.set_axis_off()
    figure.legend(
        slots[0].lines[: len(measures)], measures, loc="outside right upper", frameon=False
    )
    figure.supxlabel("session", size=11)
    figure.supylabel("effect (%)", size=11)
    return as_picture(figure)


def site_effects(entry: SiteEffectsEntry) -> Picture:
    figure = Figure(figsize=(15, 5), dpi=100, layout="constrained")
    slots = figure.subplots(1, 2, sharex=True, sharey=True)
    sites, dots = list(dict.fromkeys(entry.sites)), []
    for axes, title, places in zip(
        slots, ("Before", "After"), (entry.before, entry.after), strict=True
    ):
        for number, site in enumerate(sites):
            turn, colour = divmod(number, len(REGIONS))
            style = {"color": REGIONS[colour], "markeredgecolor": "black", "markersize": 9}
            is_own = np.equal(entry.sites, site)
            (line,) = axes.plot(*np.array(places)[is_own].T, "os^Dv"[turn % 5], **style)
            dots.append((line, np.array(entry.animals or entry.sites)[is_own].tolist()))
        axes.set_title(title, size=12)
        axes.set_xlabel("first component", size=11)
        axes.spines[["top", "right"]].set_visible(False)
    slots[0].set_ylabel("second component", size=11)
    legend = figure.legend(slots[0].lines, sites, loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return _with_named_dots(figure, dots)


def region_volumes(volumes_mm3: pd.DataFrame) -> Picture:
    """A row for each animal, whose index names its dots, and a column for each region."""
    volumes_mm3 = volumes_mm3.dropna(axis=1, how="all")
    figure = Figure(figsize=(15, 4.5), dpi=100)
    axes = figure.add_axes((0.06, 0.27, 0.93, 0.7))
    places = np.arange(volumes_mm3.shape[1])
    offsets = np.linspace(-0.25, 0.25, len(volumes_mm3) + 2)[1:-1, None]
    volumes_ml = volumes_mm3.to_numpy().ravel() / 1000
    (dots,) = axes.plot((places + offsets).ravel(), volumes_ml, "o", color="#0072b2", ms=5)
    axes.set_xticks(places, volumes_mm3.columns, rotation=90, parse_math=False)
    axes.set_ylabel("volume (ml)", size=11)
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    pairs = product(volumes_mm3.index, volumes_mm3.columns)
    titles = [
        f"{a} {region}: {ml:.3g} ml" for (a, region), ml in zip(pairs, volumes_ml, strict=True)
    ]
    return _with_named_dots(figure, [(dots, titles)])
