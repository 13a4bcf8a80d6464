"""`logs/CITATION.md` and `.bib`: the methods text, and the references that it mentions.

The text is made from the sentences that the steps have left in the quality records.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

from macaqueprep.files.writing import write_text
from macaqueprep.records.quality import (
    Reference,
    ResultRecord,
    RunRecord,
    ScanRecord,
    SubjectRecord,
)
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.version import __version__

_HELD = "which were left out of all statistics"

NMT_ATLASES = {
    "CHARM": ("Cortical Hierarchy Atlas of the Rhesus Macaque", "Jung et al., 2021"),
    "SARM": ("Subcortical Atlas of the Rhesus Macaque", "Hartig et al., 2021"),
    "D99": ("D99 atlas of the macaque brain", "Reveley et al., 2017"),
}
ENGINES = {"greedy": "greedy (Yushkevich et al., 2016)", "ants": "ANTs' SyN (Avants et al., 2008)"}
_REFERENCES = {
    "Jung et al., 2021": {
        "author": "Jung, B. and Taylor, P. A. and Seidlitz, J. and Sponheim, C. and Perkins, P. "
        "and Ungerleider, L. G. and Glen, D. and Messinger, A.",
        "title": "A comprehensive macaque fMRI pipeline and hierarchical atlas",
        "journal": "NeuroImage",
        "doi": "10.1016/j.neuroimage.2021.117997",
    },
    "Seidlitz et al., 2018": {
        "author": "Seidlitz, J. and Sponheim, C. and Glen, D. and Ye, F. Q. and Saleem, K. S. "
        "and Leopold, D. A. and Ungerleider, L. and Messinger, A.",
        "title": "A population MRI brain template and analysis tools for the macaque",
        "journal": "NeuroImage",
        "doi": "10.1016/j.neuroimage.2017.04.063",
    },
    "Hartig et al., 2021": {
        "author": "Hartig, R. and Glen, D. and Jung, B. and Logothetis, N. K. and Paxinos, G. "
        "and Garza-Villarreal, E. A. and Messinger, A. and Evrard, H. C.",
        "title": "The Subcortical Atlas of the Rhesus Macaque (SARM) for neuroimaging",
        "journal": "NeuroImage",
        "doi": "10.1016/j.neuroimage.2021.117996",
    },
    "Lepage et al., 2021": {
        "author": "Lepage, C. and Wagstyl, K. and Jung, B. and Seidlitz, J. and Sponheim, C. and "
        "Ungerleider, L. and Wang, X. and Evans, A. C. and Messinger, A.",
        "title": "CIVET-Macaque: an automated pipeline for MRI-based cortical surface generation "
        "and cortical thickness in macaques",
        "journal": "NeuroImage",
        "doi": "10.1016/j.neuroimage.2020.117622",
    },
    "Reveley et al., 2017": {
        "author": "Reveley, C. and Gruslys, A. and Ye, F. Q. and Glen, D. and Samaha, J. and "
        "Russ, B. E. and Saad, Z. and Seth, A. K. and Leopold, D. A. and Saleem, K. S.",
        "title": "Three-dimensional digital template atlas of the macaque brain",
        "journal": "Cerebral Cortex",
        "doi": "10.1093/cercor/bhw248",
    },
    "Abraham et al., 2014": {
        "author": "Abraham, A. and Pedregosa, F. and Eickenberg, M. and Gervais, P. and "
        "Mueller, A. and Kossaifi, J. and Gramfort, A. and Thirion, B. and Varoquaux, G.",
        "title": "Machine learning for neuroimaging with scikit-learn",
        "journal": "Frontiers in Neuroinformatics",
        "doi": "10.3389/fninf.2014.00014",
    },
    "Tasserie et al., 2020": {
        "author": "Tasserie, J. and Grigis, A. and Uhrig, L. and Dupont, M. and Amadon, A. and "
        "Jarraya, B.",
        "title": "Pypreclin: an automatic pipeline for macaque functional MRI preprocessing",
        "journal": "NeuroImage",
        "doi": "10.1016/j.neuroimage.2019.116353",
    },
    "Mumford et al., 2012": {
        "author": "Mumford, J. A. and Turner, B. O. and Ashby, F. G. and Poldrack, R. A.",
        "title": "Deconvolving BOLD activation in event-related designs for multivoxel pattern "
        "classification analyses",
        "journal": "NeuroImage",
        "doi": "10.1016/j.neuroimage.2011.08.076",
    },
    "Worsley et al., 2002": {
        "author": "Worsley, K. J. and Liao, C. H. and Aston, J. and Petre, V. and Duncan, G. H. "
        "and Morales, F. and Evans, A. C.",
        "title": "A general statistical analysis for fMRI data",
        "journal": "NeuroImage",
        "doi": "10.1006/nimg.2001.0933",
    },
    "Glasser and Van Essen, 2011": {
        "author": "Glasser, M. F. and Van Essen, D. C.",
        "title": "Mapping human cortical areas in vivo based on myelin content as revealed by "
        "T1- and T2-weighted MRI",
        "journal": "Journal of Neuroscience",
        "doi": "10.1523/JNEUROSCI.2180-11.2011",
    },
    "Reuter et al., 2012": {
        "author": "Reuter, M. and Schmansky, N. J. and Rosas, H. D. and Fischl, B.",
        "title": "Within-subject template estimation for unbiased longitudinal image analysis",
        "journal": "NeuroImage",
        "doi": "10.1016/j.neuroimage.2012.02.084",
    },
    "Nichols et al., 2005": {
        "author": "Nichols, T. and Brett, M. and Andersson, J. and Wager, T. and Poline, J.-B.",
        "title": "Valid conjunction inference with the minimum statistic",
        "journal": "NeuroImage",
        "doi": "10.1016/j.neuroimage.2004.12.005",
    },
    "Winkler et al., 2014": {
        "author": "Winkler, A. M. and Ridgway, G. R. and Webster, M. A. and Smith, S. M. and "
        "Nichols, T. E.",
        "title": "Permutation inference for the general linear model",
        "journal": "NeuroImage",
        "doi": "10.1016/j.neuroimage.2014.01.060",
    },
    "Glover et al., 2000": {
        "author": "Glover, G. H. and Li, T.-Q. and Ress, D.",
        "title": "Image-based method for retrospective correction of physiological motion effects "
        "in fMRI: RETROICOR",
        "journal": "Magnetic Resonance in Medicine",
        "doi": "10.1002/1522-2594(200007)44:1<162::AID-MRM23>3.0.CO;2-E",
    },
    "Cox, 1996": {
        "author": "Cox, R. W.",
        "title": "AFNI: software for analysis and visualization of functional magnetic resonance "
        "neuroimages",
        "journal": "Computers and Biomedical Research",
        "doi": "10.1006/cbmr.1996.0014",
    },
    "Yushkevich et al., 2016": {
        "author": "Yushkevich, P. A. and Pluta, J. and Wang, H. and Wisse, L. E. M. and Das, S. "
        "and Wolk, D.",
        "title": "Fast automatic segmentation of hippocampal subfields and medial temporal lobe "
        "subregions in 3 Tesla and 7 Tesla T2-weighted MRI",
        "journal": "Alzheimer's and Dementia",
        "doi": "10.1016/j.jalz.2016.06.205",
    },
    "Avants et al., 2008": {
        "author": "Avants, B. B. and Epstein, C. L. and Grossman, M. and Gee, J. C.",
        "title": "Symmetric diffeomorphic image registration with cross-correlation: evaluating "
        "automated labeling of elderly and neurodegenerative brain",
        "journal": "Medical Image Analysis",
        "doi": "10.1016/j.media.2007.06.004",
    },
    "Tustison et al., 2010": {
        "author": "Tustison, N. J. and Avants, B. B. and Cook, P. A. and Zheng, Y. and Egan, A. "
        "and Yushkevich, P. A. and Gee, J. C.",
        "title": "N4ITK: improved N3 bias correction",
        "journal": "IEEE Transactions on Medical Imaging",
        "doi": "10.1109/TMI.2010.2046908",
    },
}


def methods_paragraphs(space: str, records: Sequence[SubjectRecord]) -> list[str]:
    if not (paragraphs := _processing(space, records, __version__)):
        return []
    runs = _processed_runs(records)
    results = [result for record in records for result in record.named_results if result.files]
    used = {name for result in results for name in result.details.runs}
    reviewed = [run for run in runs if run.is_rejected and not run.details.rejected_by_rule]
    if n_left_out := sum(run.name not in used for run in reviewed):
        paragraphs.append(f"On review, {n_left_out} of {len(runs)} runs were left out.")
    if n_held := sum(run.is_held and run.name not in used for run in runs):
        paragraphs.append(f"Quality checks found a fault in {n_held} of {len(runs)} runs, {_HELD}.")
    return paragraphs


def group_paragraphs(
    space: str,
    animals: Sequence[SubjectRecord],
    n_rejected: int,
    n_held: int,
    results: Sequence[ResultRecord],
) -> list[str]:
    """What was done to the animals that count, and then to the group."""
    sentences = [f"The group level of macaqueprep {__version__} took {len(animals)} animal(s)."]
    if n_rejected:
        sentences.append(f"On review, {n_rejected} scan(s) were left out.")
    if n_held:
        sentences.append(f"Quality checks found a fault in {n_held} scan(s), {_HELD}.")
    made = [result for result in results if result.files]
    sizes = [f"{own.name}, {len(own.details.subjects)}" for own in made if own.details.subjects]
    if sizes:
        sentences.append(f"The number of animals in each result was: {'; '.join(sizes)}.")
    sentences += [sentence for result in made for sentence in result.methods]
    versions = " and ".join(sorted({animal.macaqueprep_version for animal in animals}))
    return [*_processing(space, animals, versions), " ".join(dict.fromkeys(sentences))]


def _processing(space: str, records: Sequence[SubjectRecord], version: str) -> list[str]:
    entries = [entry for record in records for entry in record.entries]
    if not any(entry.files and entry.verdict != "fail" for entry in entries):
        return []
    anatomies = [scan for record in records for scan in record.anatomies if scan.methods]
    runs = _processed_runs(records)
    results = [result for record in records for result in record.named_results if result.files]
    template = f"the {space} template"
    if is_nmt(space):
        template = f"NMT v2 ({space}; Seidlitz et al., 2018; Jung et al., 2021)"
    opening = f"Data were processed with macaqueprep {version}, in the space of {template}."
    regions = f"{_atlases(space, entries)} gave the regions."
    paragraphs = [" ".join([opening, *_with_shares(anatomies, "anatomies"), regions])]
    paragraphs.append(" ".join(_with_shares(runs, "runs")))
    if len(records) == 1:
        paragraphs += dict.fromkeys(" ".join(result.methods) for result in results)
    else:  # a paragraph for each animal would repeat nearly all of it
        for kind in dict.fromkeys(result.details.kind for result in results):
            alike = [own for own in results if own.details.kind == kind and own.methods]
            paragraphs.append(" ".join(_with_shares(alike, "results")))
    if n_old := sum(not entry.methods for entry in (*runs, *results)):
        paragraphs.append(
            f"{n_old} run(s) or result(s) were kept from an earlier version, whose methods differ."
        )
    if rules := dict.fromkeys(rule for run in runs for rule in run.details.reject_rules):
        n_by_rule = sum(bool(run.details.rejected_by_rule) for run in runs)
        paragraphs.append(
            f"Runs were left out where the run's mean had {' or '.join(rules)}, which was so in "
            f"{n_by_rule} of {len(runs)}."
        )
    return [paragraph for paragraph in paragraphs if paragraph]


def _processed_runs(records: Sequence[SubjectRecord]) -> list[RunRecord]:
    return [run for record in records for run in record.runs if run.details.censor_limits]


def _merged(scans: Sequence[ScanRecord]) -> list[str]:
    """Each sentence once, after the one that it follows in the first scan that has it."""
    merged: list[str] = []
    for scan in scans:
        place = 0
        for sentence in scan.methods:
            if sentence not in merged:
                merged.insert(place, sentence)
            place = merged.index(sentence) + 1
    return merged


def _with_shares(scans: Sequence[ScanRecord], noun: str) -> Iterator[str]:
    """Their sentences. One that does not hold for all of them says for how many."""
    for sentence in _merged(scans):
        count = sum(sentence in scan.methods for scan in scans)
        share = f" ({count} of {len(scans)} {noun})."
        yield sentence if count == len(scans) else sentence.removesuffix(".") + share


def _atlases(space: str, entries: Sequence[ScanRecord]) -> str:
    present = {name.partition("_")[0] for entry in entries for name in entry.files}
    cited = [
        f"{name} ({source})"
        for name, (_, source) in NMT_ATLASES.items()
        if is_nmt(space) and f"atlas-{name}" in present
    ]
    if len(cited) > 1:
        return f"{', '.join(cited[:-1])} and {cited[-1]}"
    return cited[0] if cited else "The template's atlases"


def references_in(paragraphs: list[str]) -> list[Reference]:
    """By first author."""
    references = []
    for mention, fields in sorted(_REFERENCES.items()):
        if any(mention in paragraph for paragraph in paragraphs):
            year, authors = mention[-4:], fields["author"].replace(" and ", ", ")
            source = f"{fields['journal']}. doi:{fields['doi']}"
            key = mention.split()[0].rstrip(",").lower() + year
            body = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
            references.append(
                Reference(
                    text=f"{authors} ({year}). {fields['title']}. {source}",
                    bibtex=f"@article{{{key},\n{body}  year = {{{year}}}\n}}\n",
                )
            )
    return references


def write_citation(root: Path, paragraphs: list[str]) -> None:
    text, references = "\n\n".join(paragraphs), references_in(paragraphs)
    listed = "".join(f"- {reference.text}\n" for reference in references)
    write_text(root / "logs/CITATION.md", f"# Methods\n\n{text}\n\n# References\n\n{listed}")
    write_text(root / "logs/CITATION.bib", "\n".join(entry.bibtex for entry in references))
