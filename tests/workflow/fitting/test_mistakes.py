"""A mistake in a model file is told at its own line, in the analyst's words."""

import pytest
from cases import WARDS

import composae as ca

FILE = """import composae as ca

def build(wards):
    alike = ca.Independent("ward")
    return ca.HierarchicalNormal(
        domains=wards,
        keys="ward",
        components=["severity", "bias"],
        effects=[
            ca.Fixed("patients"),
            ca.Effect("unit", alike),
        ],
        sources=[
            ca.Source(wards, "reported", measures={"severity": 1, "bias": 1}),
            ca.Source(
                wards,
                "bias",
                measures="bias",
            ),
        ],
        targets=[ca.Aggregate("overall", weights="patients")],
    )
"""


@pytest.mark.parametrize(
    ("right", "wrong", "line", "words"),
    [
        ('{"severity": 1, "bias": 1}', '{"severity"}', 14, "as in {'severity': 1}. It is a set"),
        ('{"severity": 1, "bias": 1}', '["severity", "bias"]', 14, "It is a list"),
        ('{"severity": 1, "bias": 1}', '{"sevrity": 1}', 14, "Did you mean 'severity'"),
        ('measures="bias"', 'measures="bais"', 18, "Unknown component 'bais'"),
        ('measures="bias"', 'measure="bias"', 18, "Source has no argument 'measure'. Did you mean 'measures'"),
        ('"reported", ', '"reportd", ', 14, "no column 'reportd'. Did you mean 'reported'"),
        ('"reported", ', 'wards["reported"], ', 14, "must be a name in quotes, and it is a column's values"),
        ('(wards, "reported"', '("reported", wards', 14, "must be a table"),
        ('"reported", ', '"patients", ', 14, "no uncertainty for 'patients'"),
        ('Fixed("patients")', 'Fixed("patients + size")', 10, "no column 'size'"),
        ('Fixed("patients")', 'Fixed(["patients"])', 10, "`formula` must be a name in quotes, and it is a list"),
        ('"unit", alike', '"unit", ca.Independent', 11, "Independent without its brackets"),
        ('"unit", alike', '"unit", "ward"', 11, "must be a structure such as"),
        ('"unit", alike', '"unit", alike, prior=ca.HalfNormal(-1)', 11, "must be positive"),
        ('"unit", alike', '"unit", alike, components="biass"', 11, "Unknown component"),
        ('ca.Effect("unit", alike)', "alike", 9, "A structure goes inside Effect"),
        ('Independent("ward")', 'Independent("wrad")', 4, "no column 'wrad'"),
        ('Independent("ward")', 'Independent(["ward"])', 11, "Each column of Independent must be a name"),
        ("ca.Fixed", "Fixed", 10, "Write ca.Fixed"),
        ('keys="ward"', 'keys="wards"', 7, "no column 'wards'"),
        ('keys="ward"', 'keys="ward", transform="ln"', 7, "Unknown transform"),
        ('weights="patients"', 'weights="beds"', 21, "no column 'beds'"),
        ('[ca.Aggregate("overall", weights="patients")]', 'ca.Aggregate("all")', 21, "in square brackets"),
    ],
)
def test_the_message_has_the_line_and_no_advice_on_flags(tmp_path, right, wrong, line, words):
    assert FILE.count(right) == 1
    (tmp_path / "mine.py").write_text(FILE.replace(right, wrong))
    with pytest.raises(ca.InputError) as raised:
        ca.build(tmp_path / "mine.py", WARDS)
    message = str(raised.value)
    assert message.startswith(f"mine.py, line {line}: ") and words in message and "--col" not in message, message
