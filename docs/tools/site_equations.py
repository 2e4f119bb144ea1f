"""A MkDocs hook that turns equations into MathML, which browsers draw without any script."""

import html
import logging
import re

from math_core import LatexError, LatexToMathML

log = logging.getLogger("mkdocs.hooks.equations")
# What the Arithmatex extension leaves of $...$ and $$...$$.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
CODE = re.compile(r"<code.*?</code>", re.DOTALL)


def on_page_content(content, page, **_):
    converter = LatexToMathML(fancy_error=False)

    def mathml(match):
        tag, latex = match[1], html.unescape(match[2])
        try:
            math = converter.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning("%s: %s in %s", page.file.src_uri, error, latex)
            return match[0]
        return f'<{tag} class="arithmatex">{math}</{tag}>'

    content = EQUATION.sub(mathml, content)
    if stray := re.search(r"\$.{0,60}", CODE.sub("", content)):
        log.warning("%s: not read as an equation: %s", page.file.src_uri, stray[0])
    return content
