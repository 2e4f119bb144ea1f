"""A MkDocs hook that brings in the files outside docs/ that the pages link to.

Links are written as paths in the repository, so that they also work there. On the site, the README
is the home page, a tutorial is a page with its output, and a script or a folder is a page of code.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel
from site_tutorials import tutorial_files

ROOT = Path(__file__).parents[2]
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "benchmarks/README.md": "benchmarks.md",
}
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".yaml": "yaml", ".txt": "text"}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[)#])")

origins: dict[str, str] = {}  # from a page of the site to its path in the repository


def site_path(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path.startswith("tutorials/"):
        return path.removesuffix(".py") + ".md"
    if Path(path).suffix in LANGUAGES or (ROOT / path).is_dir():
        return f"repository/{path}.md"
    return PAGES.get(path, f"repository/{path}")


def target(page: str, link: str) -> str:
    """The repository path that `link` leads to from the site's `page`."""
    folder = posixpath.dirname(origins.get(page, f"docs/{page}"))
    return posixpath.normpath(posixpath.join(folder, link))


def code_page(path: str) -> str:
    source = ROOT / path
    parts = [f"# {path}"]
    for file in sorted(source.iterdir()) if source.is_dir() else [source]:
        if file.suffix in LANGUAGES:
            parts += [f"## {file.name}"] * source.is_dir()
            parts += [f"````{LANGUAGES[file.suffix]}\n{file.read_text('utf-8')}````"]
    return "\n\n".join(parts)


def on_files(files, config):
    def add(uri, **source):
        files.append(File.generated(config, uri, **source))

    for path, uri in PAGES.items():
        origins[uri] = path
        add(uri, abs_src_path=str(ROOT / path))
    for source in sorted(ROOT.glob("tutorials/*.py")):
        origins[site_path(f"tutorials/{source.name}")] = f"tutorials/{source.name}"
        for name, content in tutorial_files(source).items():
            add(f"tutorials/{name}", content=content)
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            path = target(page.src_uri, link)
            uri = site_path(path)
            if files.get_file_from_path(uri) or not (ROOT / path).exists():
                continue  # MkDocs reports the links that lead nowhere
            if uri.endswith(f"{path}.md"):
                add(uri, content=code_page(path), inclusion=InclusionLevel.NOT_IN_NAV)
            else:
                add(uri, abs_src_path=str(ROOT / path))


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri

    def moved(link):
        path = target(uri, link[0])
        if not (ROOT / path).exists():
            return link[0]
        return posixpath.relpath(site_path(path), posixpath.dirname(uri) or ".")

    return markdown if uri.startswith("repository/") else LINK.sub(moved, markdown)
