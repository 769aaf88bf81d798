import inspect

import pytest

from docs.reference_pages import PAGES, current, markdown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_reference_page_is_current(page):
    committed = page.read_text(encoding="utf-8")
    assert committed == current(page), "Run `python docs/reference_pages.py`."


def test_a_docstring_becomes_plain_markdown():
    docstring = """Add ``1``.

    Parameters
    ----------
    low, high : float, optional
        The two
        ends.

    See Also
    --------
    subtract : The opposite.

    References
    ----------
    .. [1] A paper.
           :DOI:`10.0000/example`

    Examples
    --------
    >>> 1 + 1
    2
    """
    assert list(markdown(inspect.cleandoc(docstring))) == [
        "Add `1`.",
        "**Parameters**",
        "- `low`, `high` (float, optional): The two ends.",
        "**See Also**",
        "- `subtract`: The opposite.",
        "**References**",
        "- A paper. doi:10.0000/example",
        "**Examples**",
        "```pycon\n>>> 1 + 1\n2\n```",
    ]
