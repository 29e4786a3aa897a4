"""MkDocs hooks, so that the same pages read well in the repository and as a site."""

import re
import tomllib
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxepi

ROOT = Path(__file__).parents[1]
MEMBERS = tomllib.loads((ROOT / "tests/released/api.toml").read_text())["members"]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the README as the first page, and the files outside `docs` that pages link to."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in (ROOT / "LICENSE", ROOT / "CITATION.cff", *ROOT.glob("configs/**/*.*")):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = markdown.replace("](../../configs/", "](../configs/")
    markdown = re.sub(r"^(```toml) .*", r"\1", markdown, flags=re.MULTILINE)  # the tests' options
    return re.sub(r"^::: jaxepi\.(\w+)$", _with_public_members, markdown, flags=re.MULTILINE)


def _with_public_members(directive: re.Match[str]) -> str:
    if directive[1] not in MEMBERS:
        return directive[0]
    described = getattr(
        jaxepi, directive[1]
    ).__doc__  # its attributes need no headings of their own
    members = [name for name in MEMBERS[directive[1]].split() if f"  {name}: " not in described]
    return f"{directive[0]}\n    options: {{ members: {members} }}"
