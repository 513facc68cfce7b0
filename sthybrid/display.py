"""The hook by which notebooks show sthybrid's objects."""


class Displayed:
    """Shown as HTML in a notebook. The import is late, since views stand above all that they show."""

    def _repr_html_(self) -> str:
        from sthybrid.views.html.notebook import html_of

        return html_of(self)
