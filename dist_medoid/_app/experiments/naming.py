"""What a method's name says about its rule, its clip and its chunks."""

import re

from ..._rules.specs import our_name
from ..trainer.settings import Settings
from ..user_code import short_name


def rule_named(name: str) -> str | None:
    """Return the rule that a name is, as `Multi Krum` and `MoM (M=3)` are; otherwise None."""
    from ..._rules.names import RULE_OPTIONS  # which loads torch

    if papers := _papers_name_in(name):
        return our_name(papers)
    base, colon, options = name.strip().lower().partition(":")
    base = re.sub(r"[\s_]+", "-", base.strip())
    is_rule = base in RULE_OPTIONS and (not colon or "=" in options)
    return f"{base}{colon}{options.strip()}" if is_rule else None


def contradicts(name: str, rule: str) -> bool:
    """Whether the name is another rule's. The paper does not say which median its MoM is."""
    named, base = rule_named(name), _base(rule)
    is_a_median = _papers_name_in(name).lower() == "mom" and base == "median-lower"
    return named is not None and _base(named) != base and not is_a_median


def misleads(name: str, settings: Settings) -> str:
    """Say what ran, if the name says otherwise. Empty if the name is true."""
    if contradicts(name, settings.rule):
        return f"ran {short_name(settings.rule)}"
    if needs_a_clip(name) and settings.clip is None:
        return "ran with no clip"
    chunks = re.search(r"\bM ?= ?(\d{1,9})\b", name)
    return f"ran {settings.chunks} chunks" if chunks and int(chunks[1]) != settings.chunks else ""


def needs_a_clip(name: str) -> bool:
    return bool(_papers_name_in(name) and re.match(r"\s*(clipped|r.csgd)", name, re.IGNORECASE))


def hints_at_another_rule(name: str) -> bool:
    """Whether a word of the name is a rule other than the default, as in `clipped mean`."""
    words = re.findall(r"[a-z]+", name.lower())
    is_the_papers = "medoid" in words or "mini" in words
    return not is_the_papers and any(map(rule_named, words))


def _papers_name_in(name: str) -> str:
    bare = re.sub(r"(?i)^\s*clipped\s|\s*[(,].*", "", name)
    return bare.strip() if our_name(bare) != bare else ""


def _base(rule: str) -> str:
    return our_name(rule).partition(":")[0].strip()
