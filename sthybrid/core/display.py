"""How sthybrid's objects show themselves in a notebook."""


class Displayed:
    def _repr_html_(self) -> str:
        from sthybrid.views.html.notebook import html_of  # views stand above all that they show

        return html_of(self)
