"""The short account of a result, which is rendered as text for `repr` and as HTML for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass

from tauprobe.report.listings import Listing
from tauprobe.report.prose import counted

_MOST_ANSWERS = 4


@dataclass(frozen=True)
class View:
    kind: str
    """The name of the result's class."""
    subject: str
    hint: str
    """How to get more from the result."""
    answers: Sequence[str] = ()
    """The main figures as lines of text. In HTML the `tables` take their place."""
    tables: Sequence[Listing] = ()
    folded: Sequence[Listing] = ()
    """Tables that the HTML hides until their title is clicked."""
    blinding: str | None = None
    verdict: str | None = None
    good: bool = True
    """Whether the verdict is favourable."""
    reasons: Sequence[str] = ()
    """The warnings that make the verdict unfavourable."""
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        answers = list(self.answers)
        if len(answers) > _MOST_ANSWERS:
            answers[_MOST_ANSWERS - 1 :] = [f"and {len(answers) - _MOST_ANSWERS + 1} more in .summary()"]
        warned = f"{counted(len(self.warnings), 'warning')}: see .warnings" if self.warnings else None
        lines = self.blinding, *answers, self.verdict, warned
        return "\n  ".join([f"tauprobe.{self.kind}: {self.subject}", *(line for line in lines if line)])

    def html(self) -> str:
        import jinja2

        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("tauprobe.results.notebook", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        return environment.get_template("view.html.jinja").render(vars(self), counted=counted)
