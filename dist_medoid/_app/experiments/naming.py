"""What a method's name says about its rule."""

import re


def rule_named(name: str) -> str | None:
    """The rule, if the name is one: `Multi Krum` or `krum:faulty=2`, but not `random crops`."""
    from ..._rules.names import RULE_OPTIONS  # which loads torch

    base, colon, options = name.strip().lower().partition(":")
    base = re.sub(r"[\s_]+", "-", base.strip())
    is_rule = base in RULE_OPTIONS and (not colon or "=" in options)
    return f"{base}{colon}{options.strip()}" if is_rule else None


def contradicts(name: str, rule: str) -> bool:
    named = rule_named(name)
    return named is not None and _base(named) != _base(rule)


def hints_at_another_rule(name: str) -> bool:
    """As `clipped mean` does, if it is left to the default."""
    words = re.findall(r"[a-z]+", name.lower())
    is_the_papers = "medoid" in words or "mini" in words
    return not is_the_papers and any(word == "sgd" or rule_named(word) for word in words)


def _base(rule: str) -> str:
    return rule.partition(":")[0].strip()
