"""`logs/CITATION.md` and `.bib`: the methods text, and the references that it mentions."""

from pathlib import Path

from macaqueprep.files import write_text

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
    "Tustison et al., 2010": {
        "author": "Tustison, N. J. and Avants, B. B. and Cook, P. A. and Zheng, Y. and Egan, A. "
        "and Yushkevich, P. A. and Gee, J. C.",
        "title": "N4ITK: improved N3 bias correction",
        "journal": "IEEE Transactions on Medical Imaging",
        "doi": "10.1109/TMI.2010.2046908",
    },
}


def write_citation(root: Path, paragraphs: list[str]) -> None:
    text = "\n\n".join(paragraphs)
    listed, entries = [], []
    for mention, fields in _REFERENCES.items():
        if mention in text:
            year, authors = mention[-4:], fields["author"].replace(" and ", ", ")
            source = f"{fields['journal']}. doi:{fields['doi']}"
            listed.append(f"- {authors} ({year}). {fields['title']}. {source}\n")
            body = "".join(f"  {key} = {{{value}}},\n" for key, value in fields.items())
            entries.append(
                f"@article{{{mention.split()[0].lower()}{year},\n{body}  year = {{{year}}}\n}}\n"
            )
    write_text(
        root / "logs" / "CITATION.md", f"# Methods\n\n{text}\n\n# References\n\n{''.join(listed)}"
    )
    write_text(root / "logs" / "CITATION.bib", "\n".join(entries))
