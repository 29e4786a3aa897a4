"""The pages of the manual, and the examples on them.

| fence                  | what is done with it                                              |
|------------------------|-------------------------------------------------------------------|
| python                 | run, in one namespace for the page                                |
| sh                     | run by bash, less any step that installs jaxepi                   |
| toml                   | read as a model                                                   |
| toml file=NAME         | the same, and kept under that name for the examples after it      |
| toml from=PATH         | an excerpt: each of its keys must have the same value in the file |
| py, bash               | only parsed: it needs a cluster, a download or many minutes       |
| text                   | nothing: it is output                                             |

`python tests/manual.py PAGE` runs a page's examples in the current folder.
"""

import ast
import re
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted(ROOT.glob("docs/**/*.ipynb"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^ *```(.*)\n((?:.*\n)*?) *```$", re.MULTILINE)
_INSTALL = re.compile(r"python3 -m venv \.venv && \.venv/bin/pip install \S+ && ")


class Example(NamedTuple):
    line: int
    language: str
    options: dict[str, str]
    code: str


def examples(page):
    text = page.read_text(encoding="utf-8")
    for match in FENCE.finditer(text):
        language, *options = match[1].split() or [""]
        line = text.count("\n", 0, match.start()) + 1
        yield Example(line, language, dict(option.split("=") for option in options), match[2])


def _contains(whole, part):
    if isinstance(part, dict):
        return all(key in whole and _contains(whole[key], value) for key, value in part.items())
    return whole == part


def _read_model(example):
    import jaxepi

    if source := example.options.get("from"):
        whole = tomllib.loads((ROOT / source).read_text(encoding="utf-8"))
        assert _contains(whole, tomllib.loads(example.code)), f"this is not what {source} says"
        return
    path = Path(example.options.get("file", "example.toml"))
    path.write_text(example.code, encoding="utf-8")
    jaxepi.load(path)


def run(page):
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        print(f"\n== {page.name}, line {example.line}: {example.language}", flush=True)
        start, padded = time.monotonic(), "\n" * example.line + example.code
        match example.language:
            case "python":
                exec(compile(padded, page, "exec"), namespace)
            case "sh":
                script = _INSTALL.sub("", example.code)
                subprocess.run(["bash", "-eo", "pipefail", "-c", script], check=True)
            case "toml":
                _read_model(example)
            case "py":
                ast.parse(padded, page)
            case "bash":
                subprocess.run(["bash", "-n", "-c", example.code], check=True)
            case other:
                assert other == "text", f"unknown kind of example: {other!r}"
        print(f"== {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    run(Path(sys.argv[1]).resolve())
