"""The ways in which a later surface breaks a program written for an earlier one. Additions are none."""

import math
from dataclasses import dataclass

_LOWER = ("minLength", "minItems", "minProperties")
_UPPER = ("maxLength", "maxItems", "maxProperties")
_JSON_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean", type(None): "null"}


def breaks(old, new):
    """A line for each thing that `new` has removed or narrowed."""
    schemas = Schemas(old["schemas"], new["schemas"])
    checks = {"names": broken_calls, "accepted": schemas.narrowings, "answered": schemas.lost_fields}
    found = []
    for part, check in checks.items():
        for name, before in old[part].items():
            found += check(before, new[part][name], name) if name in new[part] else [f"{name} is gone"]
    return found


def broken_calls(old, new, path):
    """Parameters keep their names, places and defaults, and new ones have a default."""
    if old is None:
        return []
    before, after = old.split(), (new or "").split()
    places = [_positional(words) for words in (before, after)]
    kept = (
        new is not None
        and places[1][: len(places[0])] == places[0]
        and all(word in after or f"{word}=" in after for word in before if word != "*")
        and all(word in before or word.endswith("=") or word[0] == "*" for word in after)
    )
    return [] if kept else [f"{path} took ({old}) and takes ({new})"]


def _positional(words):
    end = next((index for index, word in enumerate(words) if word[0] == "*"), None)
    return [word.rstrip("=") for word in words[:end]]


@dataclass
class Schemas:
    """Compares JSON schemas, whose references lead into `old` and `new`."""

    old: dict
    new: dict

    def narrowings(self, old, new, path):
        """Each form of value that `old` accepts must fit one of the forms of `new`."""
        found = []
        for before in _forms(old, self.old):
            tries = [
                self._misfits(before, after, path) for after in _forms(new, self.new) if _alike(before, after)
            ]
            found += min(
                tries, key=len, default=[f"{path} refuses {before.get('const', before.get('type'))!r}"]
            )
        return found

    def _misfits(self, old, new, path):
        path = _kind(old) or path
        if "const" in old:
            return []
        (low, high), (new_low, new_high) = _range(old), _range(new)
        tighter = ["minimum"] * (new_low > low) + ["maximum"] * (new_high < high)
        tighter += [key for key in _LOWER if new.get(key, 0) > old.get(key, 0)]
        tighter += [key for key in _UPPER if new.get(key, math.inf) < old.get(key, math.inf)]
        tighter += [key for key in ("pattern", "multipleOf") if key in new and new[key] != old.get(key)]
        found = [f"{path} has a tighter {key}" for key in tighter]
        found += [
            f"{path}.{key} is required"
            for key in new.get("required", [])
            if key not in old.get("required", [])
        ]
        others = new.get("additionalProperties", "properties" not in new)
        for key, before in old.get("properties", {}).items():
            after = new.get("properties", {}).get(key, others)
            found += (
                [f"{path}.{key} is gone"]
                if after is False
                else self.narrowings(before, after, f"{path}.{key}")
            )
        if old.get("additionalProperties"):
            found += self.narrowings(old["additionalProperties"], others, f"{path}.*")
        if old.get("type") == "array":
            for index, before in enumerate(old.get("prefixItems", [old.get("items", {})])):
                after = new.get("prefixItems", [])[index:] or [new.get("items", {})]
                found += self.narrowings(before, after[0], f"{path}[]")
        return found

    def lost_fields(self, old, new, path):
        """An answer keeps each of its fields."""
        found, forms = [], _forms(new, self.new)
        for before in _forms(old, self.old):
            alike = [form for form in forms if form.get("type") == before.get("type")] or [{}]
            found += min((self._lost(before, after, path) for after in alike), key=len)
        return found

    def _lost(self, old, new, path):
        found = []
        if "type" in old and old["type"] != "null" and not new:
            found.append(f"{path} is no {old['type']}")
        elif "items" in old:
            found += self.lost_fields(old["items"], new.get("items", {}), f"{path}[]")
        for key, field in old.get("properties", {}).items():
            kept = new.get("properties", {}).get(key)
            found += (
                [f"{path}.{key} is gone"] if kept is None else self.lost_fields(field, kept, f"{path}.{key}")
            )
        return found


def _forms(schema, definitions):
    """A schema as alternatives, each of one type or one constant."""
    if isinstance(schema, bool):
        return [{}] * schema
    if "$ref" in schema:
        return _forms(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        shared = {key: value for key, value in schema.items() if key not in ("anyOf", "oneOf")}
        return [shared | form for choice in choices for form in _forms(choice, definitions)]
    if "enum" in schema:
        return [{"const": value, "type": _JSON_TYPES[type(value)]} for value in schema["enum"]]
    if isinstance(schema.get("type"), list):
        return [schema | {"type": each} for each in schema["type"]]
    return [schema]


def _alike(old, new):
    if "const" in new:
        return old.get("const") == new["const"]
    wider = old.get("type"), None, "number" if old.get("type") == "integer" else None
    return new.get("type") in wider and _kind(old) == _kind(new)


def _kind(schema):
    return schema.get("properties", {}).get("kind", {}).get("const")


def _range(schema):
    low = max(
        schema.get("minimum", -math.inf), math.nextafter(schema.get("exclusiveMinimum", -math.inf), math.inf)
    )
    high = min(
        schema.get("maximum", math.inf), math.nextafter(schema.get("exclusiveMaximum", math.inf), -math.inf)
    )
    return (math.ceil(low), math.floor(high)) if schema.get("type") == "integer" else (low, high)
