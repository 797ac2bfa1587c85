"""MkDocs hooks, which let the same pages read well in a clone and on the site."""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"\[([^\]]*)\]\((?!\w+:)([^)#\s]+)(#[^)]*)?\)")
CODE = re.compile(r"^Code: \[((?:examples|src/negcurv)/\w+\.py)\].*", re.M)


def on_config(config):
    """Put the pages that the navigation lacks at its end."""
    listed = set(re.findall(r"[\w-]+\.md", str(config.nav)))
    if others := sorted({page.name for page in Path(config.docs_dir).glob("*.md")} - listed):
        config.nav.append({"More": others})


def on_files(files, config):
    """Add the README, which the pages link to."""
    files.append(File.generated(config, "about.md", abs_src_path=str(ROOT / "README.md")))


def on_page_markdown(markdown, page, config, files):
    """Show the code that a page names, and turn links to the rest of the clone into plain paths."""
    docs, folder = ROOT / "docs", Path(page.file.abs_src_path).parent

    def relink(match):
        text, target, anchor = match[1], (folder / match[2]).resolve(), match[3] or ""
        if target == ROOT / "README.md":
            return f"[{text}](about.md{anchor})"
        if target.is_relative_to(docs) or not target.exists():
            return f"[{text}]({os.path.relpath(target, docs)}{anchor})"
        path = os.path.relpath(target, ROOT)
        return f"`{path}`" if text.strip("`/") in path else f"{text} (`{path}`)"

    def show(match):
        return f'```python title="{match[1]}"\n{(ROOT / match[1]).read_text("utf-8")}```'

    markdown = CODE.sub(show, markdown)
    # Every second part is a block of code.
    parts = re.split(r"(^```.*?^```)", markdown, flags=re.M | re.S)
    parts[::2] = [LINK.sub(relink, part) for part in parts[::2]]
    return "".join(parts)
