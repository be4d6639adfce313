"""Keeps a renamed method working under its released name."""


def keep_aliases(subclass: type, names: dict[str, str]) -> None:
    """If `subclass` overrides one name of a pair in `names`, make the other name refer to that override too."""
    own = dict(vars(subclass))
    for pair in names.items():
        for given, other in (pair, pair[::-1]):
            if given in own and other not in own:
                setattr(subclass, other, own[given])
