import dataclasses

import pytest

import composae as ca
from composae.saving import schema


@pytest.mark.parametrize("name", schema.RECORDS)
def test_a_class_keeps_its_listed_fields_and_gives_later_ones_defaults(name):
    """If this fails, the format has changed: see the top of schema.py."""
    kind, listed = schema.RECORDS[name]
    present = {own.name: own for own in dataclasses.fields(kind) if own.init}
    assert set(listed.split()) <= set(present)
    later = [own for field, own in present.items() if field not in listed.split()]
    assert [own.name for own in later if own.default is own.default_factory is dataclasses.MISSING] == []


def test_every_older_version_has_its_migration():
    assert sorted(schema.MIGRATIONS) == list(range(1, schema.FORMAT_VERSION))


def test_a_new_field_needs_no_migration(monkeypatch):
    wider = dataclasses.make_dataclass("Wider", ["kind", "whole", ("shift", float, 0.0)])
    monkeypatch.setitem(schema.RECORDS, "transform", (wider, "kind whole"))
    old = {"kind": "log", "whole": 1.0}
    assert schema.from_record("transform", old, 1) == wider("log", 1.0, 0.0)
    assert schema.to_record(wider("log", 1.0)) == ("transform", old)
    newer = schema.to_record(wider("log", 1.0, 2.0))
    assert schema.from_record(*newer, 1).shift == 2
    monkeypatch.undo()
    with pytest.raises(ca.InputError, match="newer composae, and uses 'shift'"):
        schema.from_record(*newer, 1)


def test_a_changed_field_is_migrated_when_a_fit_is_opened(monkeypatch, tmp_path, ward_fit):
    def halve_the_level(name, stored):
        return name, stored | ({"level": stored["level"] / 2} if name == "reporting" else {})

    ward_fit.save(tmp_path, report=False)
    monkeypatch.setitem(schema.MIGRATIONS, schema.FORMAT_VERSION, halve_the_level)
    monkeypatch.setattr(schema, "FORMAT_VERSION", schema.FORMAT_VERSION + 1)
    assert ca.load(tmp_path).reporting.level == 0.45
