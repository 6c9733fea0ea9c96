"""The section on the validation's tests, with what a failure of each means."""

from rrtdm_cli.exchange.report.page import Chapter, Table
from rrtdm_cli.storage.manifests import Manifest

_VARIANCE = (
    "The variance of the {} Mendelian sampling drifts over the birth years, so the best of some years are overrated."
)
MEANINGS = {
    "I": "All lactations give another genetic trend than first lactations, so young and old bulls compare unfairly.",
    "II": "A bull's daughters do better or worse from year to year, so the genetic trend is probably misjudged.",
    "III": "Bulls' proofs drift one way as new daughters come in, so the genetic trend is probably misjudged.",
    "IV_cows": _VARIANCE.format("cows'"),
    "IV_bulls": _VARIANCE.format("bulls'"),
    "bias": "Young cows' values were on average too high or too low before their records came, as today's may be.",
    "dispersion": "Young cows' values were spread too widely or too narrowly, so their differences do not hold up.",
    "genomic_slope": "Young bulls' genomic values spread too widely or too narrowly for what their daughters show.",
    "genomic_bias": "Young bulls' genomic values were too high or too low, so they compare unfairly with proven ones.",
    "genomic_gain": "Genomic values foretold young bulls' proofs no better than their parent averages did.",
}


def add_validation(chapter: Chapter, manifest: Manifest) -> str:
    """Returns its summary."""
    tests, meanings = manifest["tests"], []
    failed = [place for place, test in enumerate(tests) if test["passed"] is False]
    for test in (tests[place] for place in failed):
        meanings.append(f"{test['value']} fails the validation test {test['test']}. {MEANINGS[test['test']]}")
    chapter.failures += meanings
    columns = {"value": "", "test": "", "statistic": ".4f", "low": ".4f", "high": ".4f", "limit": ".3f"}
    columns |= {"animals": ",d", "result": "", "note": ""}
    rows = [[test[key] for key in columns] for test in tests]
    table = Table("Low and high bound the statistic's 95% interval", columns, rows, wide=True, failed=failed)
    chapter.add("Validation", table, note=" ".join(meanings))
    return ", ".join(f"{count} {result}" for result, count in manifest["counts"].items() if count)
