"""PEtab's files, saved in other ways or invalid."""

import pytest
from petab_files import write_problem
from pytest import approx

import pyomoed as oed


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace(heading := text.partition("\n")[0], heading.upper()).encode(),
        lambda text: text.replace("\t", ",").encode(),
        lambda text: ("\n" + text.replace("\t", " \t ").replace("\n", "\t\t\n\n")).encode(),
    ],
)
def test_tables_read_the_same_however_they_were_saved(tmp_path, version, saved):
    clean = oed.from_petab(path := write_problem(tmp_path, version)).negative_log_likelihood({"k": 2})
    for table in tmp_path.glob("*.tsv"):
        table.write_bytes(saved(table.read_text()))
    assert oed.from_petab(path).negative_log_likelihood({"k": 2}) == approx(clean)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        (
            "observables.tsv",
            "\tA\t",
            "\t__import__('os').getcwd()\t",
            "observables.tsv, line 2: Cannot read the formula",
        ),
        ("observables.tsv", "\tA\t", "\t9^9^9^9^9\t", "line 2: .* too large"),
        ("observables.tsv", "\tA\t", f"\t{'(' * 500}A{')' * 500}\t", "30 nested brackets"),
        ("observables.tsv", "\tA\t", f"\t{'-' * 5000}A\t", "line 2: .*nested too deeply"),
        ("observables.tsv", "\tA\t", "\tA * unknown\t", "(parameter|observable)s.tsv.*unknown"),
        ("observables.tsv", "0.05", "0", "measurements.tsv, line 2: The noise of y is 0"),
        (
            "observables.tsv",
            "Formula\ny\tA\t0.05",
            "Formula\tnoiseDistribution\ny\tA\t0.05\tlaplace",
            "laplace noise",
        ),
        ("measurements.tsv", "\t2.0\t", "\t2,0\t", "measurements.tsv, line 4: '2,0' in the column time"),
        ("measurements.tsv", "\t2.0\t", "\t-2\t", "measurements.tsv"),
        ("measurements.tsv", "\ny\t", "\nz\t", "measurements.tsv.* is not valid PEtab: .*z"),
        ("measurements.tsv", "\ttime", "\tmeasurement", "column measurement twice"),
        (
            "parameters.tsv",
            "back\t0.01",
            "back\t99",
            "parameters.tsv, line 3 is not valid PEtab: .*(?i:bound)",
        ),
        ("problem.yaml", "format_version", "other", "no format_version"),
        ("problem.yaml", "observable_files", "other_files", r"problem.yaml is not valid PEtab. At \$"),
        ("problem.yaml", "format_version", "a: &a [1]\nb: *a\nformat_version", "alias"),
        ("problem.yaml", "observables.tsv", "https://example.invalid/o.tsv", "nothing is fetched"),
        ("problem.yaml", "observables.tsv", "missing.tsv", "missing.tsv. There is no such file"),
    ],
    ids=lambda value: value[:25],
)
def test_an_invalid_file_is_refused_with_its_place(tmp_path, version, file, old, new, cause):
    path = write_problem(tmp_path, version)
    text = (tmp_path / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new, 1))
    with pytest.raises(oed.DataError, match=cause):
        oed.from_petab(path)


def test_a_condition_that_is_defined_twice_is_refused(tmp_path):
    rows = [{"conditionId": "plain", "boost": value} for value in (1, 2)]
    with pytest.raises(oed.DataError, match="line 3: The condition plain is defined twice"):
        oed.from_petab(write_problem(tmp_path, 1, condition=rows))
