"""A script that attaches by itself comes before `dist-medoid run`, whenever it does so."""

from collections.abc import Callable

has_own_attach = False
on_own_attach: list[Callable[[], None]] = []


def make_way() -> None:
    global has_own_attach
    has_own_attach = True
    while on_own_attach:
        on_own_attach.pop()()
