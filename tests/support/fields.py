"""Typed dicts for the tests. They are here so that pickle can import them."""

from tauprobe.fields import Fields, Named


class Inner(Fields):
    size: int


class Outer(Fields):
    one: Inner | None
    many: list[Inner]
    by_name: Named[Inner]
