"""Lay the site out as the repository is, so that the same links work in both, and add the API reference."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import dask_sketchy

ROOT = Path(__file__).parents[1]
PUBLISHED = ["README.md", "LICENSE", "docs/**/*.md", "docs/images/*.png", "examples/*.ipynb"]
# This class has other members that are internal, although their names have no underscore.
PUBLIC_MEMBERS = {"Matrix": ["isel", "sel", "where", "normalize", "log1p"]}
# The exported name would lead mkdocstrings to the stand-in that is used where scikit-learn is absent.
DEFINED_AT = {"PCA": "analysis.pca.estimator.PCA"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = sorted(path.relative_to(ROOT).as_posix() for pattern in PUBLISHED for path in ROOT.glob(pattern))
    ours = [File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]
    return Files([*of_theme, *ours, File.generated(config, "docs/reference.md", content=_api_reference())])


def _api_reference() -> str:
    """A page with an entry for each public name. mkdocstrings fills it in, and fails if it cannot find one."""
    entries = ["# API reference"]
    for name in sorted(dask_sketchy.__all__, key=lambda name: (name != "svd", name.lower())):
        options = f"\n    options:\n      members: {PUBLIC_MEMBERS[name]}" if name in PUBLIC_MEMBERS else ""
        entries.append(f"::: dask_sketchy.{DEFINED_AT.get(name, name)}{options}")
    return "\n\n".join(entries)
