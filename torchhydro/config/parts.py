"""A layer or head in a config: its `type`, and beside it the settings of that type."""

from typing import Any, ClassVar

from pydantic import ConfigDict, model_validator

from torchhydro import registry
from torchhydro.config.section import ConfigSection, UnknownKeyError
from torchhydro.config.signatures import inherited, settings_of
from torchhydro.errors import did_you_mean


class PartConfig(ConfigSection):
    model_config = ConfigDict(extra="allow")
    kind: ClassVar[str]

    type: str
    """Which one. The other keys are its settings."""

    @model_validator(mode="before")
    @classmethod
    def _check_settings(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = {"type": given}
        if not isinstance(given, dict):
            return given
        name = given.get("type", cls.model_fields["type"].default)
        if not isinstance(name, str):
            raise ValueError(f"it needs a type. Choose from: {', '.join(registry.names(cls.kind))}.")
        if not registry.is_known(cls.kind, name):
            raise ValueError(f"there is no type '{name}'. {did_you_mean(name, registry.names(cls.kind))}")
        schema = settings_of(cls.kind, name)
        known = [*cls.model_fields, *schema.model_fields]
        for key in given:
            if key not in known:
                raise UnknownKeyError(str(key), known)
        deferred = {"levels": given["levels"]} if _names_a_rule(given.get("levels"), schema) else {}
        settings = {key: value for key, value in given.items() if key in schema.model_fields and key not in deferred}
        checked = schema.model_validate(settings).model_dump(exclude=inherited(schema) - set(settings))
        return given | {"type": name} | checked | deferred

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    def takes(self, key: str) -> bool:
        return key in type(self).model_fields or key in settings_of(self.kind, self.type).model_fields

    def load_class(self) -> Any:
        return registry.find(self.kind, self.type)


class LayerConfig(PartConfig):
    """One step of the chain. Where a layer has `levels`, `auto` takes log10 of the training period's length, as the
    studies do, and `default` takes 1 to 6, growing with the training rows of all rivers."""

    kind: ClassVar[str] = "layer"

    components: list[int | str] | None = None
    """The components so far that this layer acts on, by name or position; the others pass through. By default a
    decomposition splits the first, and a threshold cleans them all."""
    keep: list[int | str] | None = None
    """The components that go on after this layer, by name or position. All by default."""

    @property
    def level_rule(self) -> str | None:
        """`auto` or `default`, where `levels` is still to be chosen."""
        levels = self.settings.get("levels")
        return levels if _names_a_rule(levels, settings_of(self.kind, self.type)) else None


class HeadConfig(PartConfig):
    kind: ClassVar[str] = "head"

    type: str = "mlp"
    """Which head or reference model. The other keys are its settings."""


def _names_a_rule(levels: Any, schema: type[ConfigSection]) -> bool:
    """A user's layer may have a `levels` that takes words of its own."""
    return levels in ("auto", "default") and schema.model_fields["levels"].annotation is not str
