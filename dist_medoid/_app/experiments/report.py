"""Writing a plan's report: Markdown, CSV, LaTeX and one self-contained HTML page."""

import base64
import hashlib
import logging
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from ..console import one_line
from ..files import write_atomically
from ..incidents.contents import IN_A_RUN, FolderContents
from ..incidents.summary import verdict
from ..trainer.tracking import Tracker, sync_command
from . import plots
from .comparison import slug
from .plan import Plan, Run
from .results import MethodResult, gather, numeric_table, readable_table, score_key
from .sweep_plots import sweep_figures
from .sweeps import text_of
from .tables import csv_table, latex_table, markdown_table, markdown_text, plain_table

log = logging.getLogger(__name__)
_CAPTIONS = {
    "overview": "The final score, as the mean over the seeds that finished.",
    "curves": "Means over seeds, with bands of one standard deviation. High losses are cut off.",
    "choices": "Which chunk each step selected, and which it rejected, for the first seed.",
    "sweep": "The mean ± standard deviation over the seeds that finished. A gap is where none did.",
    "tails": "The tail of the chunks' gradient norms. A line that falls more slowly is heavier.",
}


@dataclass
class _SavedPlot:
    path: str
    caption: str
    base64: str

    @property
    def markdown(self) -> str:
        return f"![{markdown_text(self.caption)}]({self.path})"


@dataclass
class _Section:
    """The table, remarks and plots of one condition."""

    condition: str
    header: list[str]
    rows: list[list[str]]
    failures: list[str]
    incidents: dict[str, list[str]]  # each run's verdict
    tail: str
    labels: list[str]  # the methods' names, each marked if it misleads
    figures: list[_SavedPlot] = field(default_factory=list)

    @property
    def text(self) -> str:
        table = plain_table(self.header, self.rows)
        return "\n".join([one_line(self.condition), table, *self.failures, self.tail]).rstrip()


def write_report(
    whole: Plan, wandb: str, baseline: str | None = None, methods: Sequence[str] | None = None
) -> str:
    """Write the report of a plan, even a half-finished one, and return its tables as text.

    Only `methods` are shown, but the CSV files always have all.
    """
    plan = whole.only(methods) if methods else whole
    by_condition = gather(plan)
    if baseline is not None:
        plan.only([baseline])  # which refuses a name that it does not have
    every = [result for results in by_condition.values() for result in results]
    labels = list(dict.fromkeys(result.label for result in every))
    with plots.plot_style():
        overview = _sweeps(plan, every) + _overview(plan, by_condition, score_key(every))
        sections = [
            _section(plan, name, results, baseline, labels)
            for name, results in by_condition.items()
        ]
    about = _about(plan, is_paired=any(t.startswith("Against") for s in sections for t in s.header))
    template = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Template(
        template, autoescape=True, finalize=_printable, trim_blocks=True, lstrip_blocks=True
    )
    header, rows = numeric_table(whole, gather(whole) if methods else by_condition, baseline)
    for name, text in {
        "report.html": page.render(
            name=plan.name, about=about, overview=overview, sections=sections
        ),
        "report.md": _markdown(plan.name, about, overview, sections),
        "report.csv": csv_table(header, rows),
        "runs.csv": _runs_csv(whole.runs),
        "report.tex": _latex(sections),
    }.items():
        write_atomically(plan.folder / name, text.encode())
    if wandb != "off":
        figures = [*overview, *(figure for section in sections for figure in section.figures)]
        _send(plan, wandb, header, rows, figures)
    tables = [section.text for section in sections]
    if plan.is_one_run:
        tables += ["\n".join(lines) for s in sections for lines in s.incidents.values()]
    elif troubled := sum(len(section.incidents) for section in sections):
        tables.append(f"{troubled} run(s) had incidents, which the report has.")
    return "\n" + "\n\n".join([*tables, f"report: {plan.folder / 'report.html'}"])


def _printable(value: object) -> object:
    """Escape control characters, except in what a macro has rendered, which is markup already."""
    return value if hasattr(value, "__html__") else one_line(value)


def _section(
    plan: Plan, condition: str, results: list[MethodResult], baseline: str | None, labels: list[str]
) -> _Section:
    failures, damage, verdicts = [], [], {}
    for result in results:
        for run, summary, texts in zip(result.runs, result.summaries, result.damage, strict=True):
            if summary and summary["status"] == "failed":
                failures.append(f"{run.title} failed: {summary['error']}")
            damage += [f"{run.title}: {text}" for text in texts]
            record = FolderContents.read(run.folder.path / IN_A_RUN)
            if record.entries:
                verdicts[f"{run.title}, {record.count:,} incident(s)"] = verdict(record)
    header, rows = readable_table(plan, results, baseline)
    tail, own_labels = _describe_tail_index(results), [result.label for result in results]
    section = _Section(condition, header, rows, failures + damage, verdicts, tail, own_labels)
    if max(len(results), len({run.condition for run in plan.runs})) > plots.MOST_LINES:
        return section
    metrics = {
        r.label: [plots.read(run.folder, with_norms=run is r.first_with_tail) for run in r.runs]
        for r in results
    }
    name = _file_name(plan, condition)
    drawn = {
        "curves": plots.curves(metrics, labels),
        "choices": plots.choices(metrics),
        "tails": plots.tails(metrics, labels),
    }
    for kind, figure in drawn.items():
        if figure is not None:
            section.figures.append(_save(plan, figure, f"{name}-{kind}", kind))
    for key in dict.fromkeys([score_key(results), "loss"]):
        if (figure := plots.curves(metrics, labels, only=key)) is not None:
            plots.save(figure, plan.folder / "plots", f"{name}-{key.replace('_', '-')}")
    return section


def _file_name(plan: Plan, condition: str) -> str:
    """Name a condition's plots. Swept conditions that share a slug are numbered."""
    names = dict.fromkeys(run.condition for run in plan.runs)
    alike = [name for name in names if slug(name) == slug(condition)]
    return slug(condition) + (f"-{alike.index(condition) + 1}" if len(alike) > 1 else "")


def _describe_tail_index(results: list[MethodResult]) -> str:
    tails = [tail for result in results if (tail := result.tail)]
    if not tails:
        return ""
    tail = statistics.median_low(tails)
    whose = "The median method's" if len(tails) > 1 else "The"
    return f"{whose} tail index is {tail}. {tail.advice()}"


def _sweeps(plan: Plan, results: list[MethodResult]) -> list[_SavedPlot]:
    figures = islice(sweep_figures(results, score_key(results)), plots.MOST_LINES)
    return [
        _save(plan, figure, f"sweep-{slug(key)}-{slug(condition)}", "sweep", f"{condition}. ")
        for key, condition, figure in figures
    ]


def _runs_csv(runs: Sequence[Run]) -> str:
    records = [run.as_record() for run in runs]
    header = list(dict.fromkeys(key for record in records for key in record))
    rows = [[record.get(key) for key in header] for record in records]
    return csv_table(header, [[text_of(v) if isinstance(v, list) else v for v in r] for r in rows])


def _latex(sections: list[_Section]) -> str:
    """Format the tables for LaTeX, with only the columns that a paper would have."""
    tables = ["% Needs \\usepackage{booktabs}."]
    for section in sections:
        left_out = ("Rule", "Remarks", "Paper's", "Tail index")
        kept = [i for i, title in enumerate(section.header) if not title.startswith(left_out)]
        header, *rows = ([row[i] for i in kept] for row in (section.header, *section.rows))
        for row, label in zip(rows, section.labels, strict=True):
            row[0] = label
        has_spread = any("±" in cell for row in rows for cell in row[1:])
        how = ": mean ± standard deviation over the runs that finished" if has_spread else ""
        caption = f"{section.condition}{how}."
        tables.append(latex_table(caption, header, rows))
    return "\n".join(tables)


def _overview(
    plan: Plan, by_condition: dict[str, list[MethodResult]], key: str
) -> list[_SavedPlot]:
    if not 2 <= len(by_condition) <= plots.MOST_LINES or len(plan.runs) > 2000:
        return []
    scores = {
        condition: {
            result.label: [*result.by_seed(key).values(), *[None] * result.states.count("diverged")]
            for result in results
        }
        for condition, results in by_condition.items()
    }
    return [_save(plan, plots.overview(scores, key), "overview", "overview")]


def _save(plan: Plan, figure: Figure, name: str, kind: str, title: str = "") -> _SavedPlot:
    png = plots.save(figure, plan.folder / "plots", name)
    return _SavedPlot(f"plots/{name}.png", title + _CAPTIONS[kind], base64.b64encode(png).decode())


def _about(plan: Plan, *, is_paired: bool) -> list[str]:
    def distinct(key: str) -> str:
        values = (getattr(run.settings, key) for run in plan.runs)
        return ", ".join(dict.fromkeys(Path(str(value)).name for value in values))

    paragraphs = [
        f"{distinct('model')} on {distinct('data')}: {distinct('steps')} steps, batch "
        f"{distinct('batch_size')}, {distinct('optimizer')} at learning rate {distinct('lr')}, "
        f"seeds {distinct('seed')}. "
        "Figures are the mean ± standard deviation over the runs that finished.",
    ]
    if is_paired:
        paragraphs.append(
            '"Against" is the mean difference in accuracy, or else in test loss, between runs with '
            "the same seed, ± its 95% confidence interval."
        )
    paragraphs.append(" ".join(plan.note.split()))
    if plan.published:
        paragraphs.append(
            "The columns headed \"Paper's\" are the paper's own figures, not measured here."
        )
    return list(filter(None, paragraphs))


def _markdown(
    name: str, about: list[str], overview: list[_SavedPlot], sections: list[_Section]
) -> str:
    blocks = [f"# {markdown_text(name)}", *map(markdown_text, about)]
    blocks += [figure.markdown for figure in overview]
    for section in sections:
        blocks.append(f"## {markdown_text(section.condition)}")
        blocks.append(markdown_table(section.header, section.rows))
        blocks += map(markdown_text, filter(None, [*section.failures, section.tail]))
        blocks += [figure.markdown for figure in section.figures]
        for title, lines in section.incidents.items():
            blocks.append(markdown_text(f"{title}:"))
            blocks.append("\n".join(f"- {markdown_text(line)}" for line in lines))
    return "\n\n".join(blocks) + "\n"


def _send(
    plan: Plan, mode: str, header: list[str], rows: list[list[object]], figures: list[_SavedPlot]
) -> None:
    """Log the report to W&B as one more run of the group, with an id that a later one reuses."""
    first = plan.runs[0]
    run_id = hashlib.sha256(f"report {(first.folder.record() or {}).get('id')}".encode())
    settings = first.settings.but(wandb=mode, wandb_name="report", out=plan.folder)
    if not plan.is_one_run:  # or grouping would count it among the first method's runs
        settings = settings.but(wandb_method="report", wandb_condition="report")
    tracker = Tracker(settings, run_id.hexdigest()[:16], job_type="report")
    if plan.is_one_run:  # which may never have been tracked
        tracker.log(list(first.folder.metrics()))
        tracker.log_incidents(first.folder.path / IN_A_RUN)
        tracker.summarize(summary := first.folder.summary() or {})
    tracker.log_table("results", header, rows)
    tracker.log_images({plan.folder / figure.path: figure.caption for figure in figures})
    tracker.close(exit_code=int(plan.is_one_run and summary.get("status") == "diverged"))
    if any(plan.folder.glob("*/*/seed-*/wandb/offline-run-*")):
        log.info("to send all the offline runs: %s", sync_command(plan.folder, "*/*/seed-*/", ""))
