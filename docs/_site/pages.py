"""A MkDocs hook that adds the README, the tutorials and their like to the site as pages.

Links are written for the repository, and are pointed here at the same files' pages.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "license.md",
    **{f"tutorials/{p.name}": f"tutorials/{p.stem}.md" for p in ROOT.glob("tutorials/*.py")},
}
SOURCES = {page: source for source, page in PAGES.items()}


def _as_markdown(source: str) -> str:
    """A tutorial's `# %%` cells become text and code."""
    text = (ROOT / source).read_text(encoding="utf-8")
    if not source.endswith(".py"):
        return text
    parts = []
    for kind, cell in re.findall(r"^# %%(.*?)\n(.*?)(?=^# %%|\Z)", text, re.DOTALL | re.MULTILINE):
        prose = re.sub(r"^# ?", "", cell, flags=re.MULTILINE)
        parts.append(prose if "markdown" in kind else f"```python\n{cell.strip()}\n```\n")
    return "\n".join([*parts, f"This page is `{source}` in the repository."])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in PAGES.items():
        files.append(File.generated(config, page, content=_as_markdown(source)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    own = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(own, f"docs/{own}"))

    def relinked(link: re.Match) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        if not (ROOT / target).exists():
            return link[0]
        on_site = PAGES.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(on_site, posixpath.dirname(own) or ".")

    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", relinked, markdown)
