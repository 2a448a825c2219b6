from fedctrl.base.findings import Finding, gravest_first, in_columns


def test_a_finding_unpacks_as_a_doubt_or_as_the_row_of_its_table():
    finding = Finding("gain", "It has doubled.", signal="level", remedy="refit")
    assert tuple(finding) == ("gain", "It has doubled.", False)
    (row,) = in_columns([finding], "topic", "signal", "message", "refit")
    assert tuple(row) == ("gain", "level", "It has doubled.", True)
    assert row == finding
    assert row[1] == "level"


def test_findings_are_sorted_by_level_and_else_keep_their_order():
    findings = [Finding("a", "", ok=True), Finding("b", ""), Finding("c", "", grave=True), Finding("d", "")]
    levels = [(finding.topic, finding.level) for finding in gravest_first(findings)]
    assert levels == [("c", "problem"), ("b", "warning"), ("d", "warning"), ("a", "ok")]
