"""A layer or head in a config (a "part"): its `type`, with the settings of that type beside it."""

from typing import Any, ClassVar

from pydantic import ConfigDict, model_validator

from torchhydro import registry
from torchhydro.config.section import ConfigSection, UnknownKeyError
from torchhydro.config.signatures import inherited, settings_of
from torchhydro.errors import did_you_mean


class PartConfig(ConfigSection):
    """What the configs of layers and heads share. Keys other than the fields are the constructor's arguments."""

    model_config = ConfigDict(extra="allow")
    kind: ClassVar[str]

    type: str
    """The name of the layer. The entry's other keys are that layer's settings."""

    @model_validator(mode="before")
    @classmethod
    def _check_settings(cls, given: Any) -> Any:
        """Validate the settings against the constructor's signature, and fill in its defaults."""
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
        """The keyword arguments for the part's constructor."""
        return dict(self.model_extra or {})

    def takes(self, key: str) -> bool:
        """Whether `key` is a valid setting for this type of part."""
        return key in type(self).model_fields or key in settings_of(self.kind, self.type).model_fields

    def load_class(self) -> Any:
        return registry.find(self.kind, self.type)


class LayerConfig(PartConfig):
    """One entry of `model.layers`.

    A layer's `levels` may name a rule in place of a number. `auto` takes log10 of the training period's length, as the
    published studies do. `default` takes 1 to 6, growing with the training rows of all rivers.
    """

    kind: ClassVar[str] = "layer"

    components: list[int | str] | None = None
    """Which of the previous layers' components this layer acts on, by name or position. The others pass through
    unchanged. By default a decomposition splits the first component, and a denoising layer cleans them all."""
    keep: list[int | str] | None = None
    """Which components to keep after this layer, by name or position. By default all are kept."""

    @property
    def level_rule(self) -> str | None:
        """The rule, `auto` or `default`, that is to choose `levels`; None if `levels` is a number or is absent."""
        levels = self.settings.get("levels")
        return levels if _names_a_rule(levels, settings_of(self.kind, self.type)) else None


class HeadConfig(PartConfig):
    kind: ClassVar[str] = "head"

    type: str = "mlp"
    """The name of the head or reference model. The other keys are its settings."""


def _names_a_rule(levels: Any, schema: type[ConfigSection]) -> bool:
    """Whether `levels` names one of our rules. It does not if a user's layer declares `levels` as text."""
    return levels in ("auto", "default") and schema.model_fields["levels"].annotation is not str
