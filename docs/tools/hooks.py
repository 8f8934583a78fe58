"""MkDocs hooks: the table of options, and the repository's files that the manual links to."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

# MkDocs puts this folder on the path while it loads the hooks.
from reference import options_table

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add each file that a page links to as ../path. A missing one stays a broken link."""
    texts = [page.content_string for page in files.documentation_pages()]
    linked = {path for text in texts for path in re.findall(r"\]\(\.\./([^)#]+)", text)}
    for path in sorted({"CONTRIBUTING.md", *linked}):
        if (ROOT / path).is_file():
            files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """On the site, the pages and the repository's files share one folder."""
    markdown = re.sub(r"\]\((\.\.|docs)/", "](", markdown)
    return markdown.replace("<!-- options -->", options_table())
