"""Released names that have a better one beside them."""


def keep_aliases(subclass: type, names: dict[str, str]) -> None:
    """A subclass that overrides either name of a pair overrides both."""
    own = dict(vars(subclass))
    for pair in names.items():
        for given, other in (pair, pair[::-1]):
            if given in own and other not in own:
                setattr(subclass, other, own[given])
